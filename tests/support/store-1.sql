-- A store as schema 1 wrote it. Never change this file: it stands for what users have on disk.
BEGIN TRANSACTION;
CREATE TABLE finished (number INTEGER PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "finished" VALUES(1,'{"device":"a","name":"","request":"done","outcome":"finished","energy_wh":20000,"delivered_wh":20000,"remaining_wh":0,"asked_s":1800000000.0,"deadline_s":1800014400.0,"ended_s":1800000000.0}');
CREATE TABLE load (number INTEGER PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO "load" VALUES(1,'{"at_s":1800000000.0,"cap_w":10000,"base_w":0,"load_w":0}');
CREATE TABLE state (kind TEXT, key TEXT, json TEXT NOT NULL, PRIMARY KEY (kind, key)) WITHOUT ROWID;
INSERT INTO "state" VALUES('hold','a','{"promised_w":7000,"safe_w":0,"settle_ms":0,"lasts_ms":31100}');
INSERT INTO "state" VALUES('hold','heater','{"promised_w":2000,"safe_w":2000,"settle_ms":0,"lasts_ms":31100}');
INSERT INTO "state" VALUES('request','a','{"request":{"id":"r","energy_wh":20000,"remaining_wh":20000,"due_ms":14400000,"modes_w":[7000],"criticality":1.8,"mobile":false,"onboard_wh":0,"interruptible":true},"boot":"b","name":"","asked_s":1800000000.0,"deadline_s":1800014400.0,"lag_ms":0,"delivered_before_wh":0,"impossible":false}');
INSERT INTO "state" VALUES('reservation','van','{"ask":{"boot":"b","seq":1,"request":{"id":"r","energy_wh":9000,"remaining_wh":9000,"due_ms":4500000,"modes_w":[10000],"criticality":1.8,"mobile":false,"onboard_wh":0,"interruptible":true},"ms":900000,"wh":0,"bid_permille":1000},"asked_s":1800000000.0,"lapses_s":1800001800.0}');
INSERT INTO "state" VALUES('site','cap_w','9000');
INSERT INTO "state" VALUES('site','holds_complete','1');
COMMIT;
PRAGMA user_version = 1;
