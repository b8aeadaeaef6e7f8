// The overview: each site as a tank that fills up to its cap, its queue, and moving devices as dots that hop between them.
import { byId, kilo, setAttributes, setChildren, svg, syncList } from "./dom.js";

const MAX_SITES = 12;
const map = byId("map");
const [tanks, trips] = [svg("g"), svg("g")];
map.append(tanks, trips);
let scene = { hops: [], at: 0 };

function tank() {
  const [frame, level, other] = ["tank", "level", "other"].map((name) => svg("rect", { class: name, rx: 4 }));
  const [limit, name, detail] = [svg("line", { class: "limit" }), svg("text"), svg("text", { class: "detail" })];
  const queue = svg("g", { class: "queue" });
  const group = svg("g", {}, frame, level, other, limit, queue, name, detail);
  group.update = ({ site, x, width, floor, scale, line, letters }) => {
    const known = site.state === "online";
    const [base, load] = [site.base_w, site.load_w].map((watts) => (known ? watts * scale : 0));
    const block = (node, from, height) => setAttributes(node, { x: x - width / 2, width, y: floor - from - height, height });
    group.setAttribute("class", known ? "good" : "bad");
    block(frame, 0, Math.max(site.cap_w, site.max_cap_w) * scale);
    block(other, 0, base);
    block(level, base, load);
    // One dot for each waiting device, in columns beside the tank.
    const pitch = Math.min(line * 0.6, width / 5);
    const rows = Math.max(1, Math.floor((site.cap_w * scale) / pitch), 6);
    const dots = Array.from({ length: known ? Math.min(site.waiting, 3 * rows) : 0 }, (_, n) =>
      svg("circle", { r: pitch * 0.38, cx: x + width / 2 + pitch * (0.9 + Math.floor(n / rows)), cy: floor - pitch * (0.5 + (n % rows)) }));
    setChildren(queue, ...dots);
    const y = floor - site.cap_w * scale;
    setAttributes(limit, { x1: x - width / 2, x2: x + width / 2, y1: y, y2: y });
    setAttributes(name, { x, y: floor + line }).textContent = site.id.length > letters ? `${site.id.slice(0, letters - 1)}…` : site.id;
    const figures = letters < 12 ? `${kilo(site.load_w)} kW` : `${kilo(site.load_w + site.base_w)} of ${kilo(site.cap_w)} kW`;
    setAttributes(detail, { x, y: floor + 2 * line }).textContent = known ? figures : site.state;
  };
  return group;
}

function hop() {
  const [route, car] = [svg("path", { class: "route" }), svg("circle", { class: "car", r: "0.5em" })];
  const group = svg("g", {}, route, car);
  group.update = ({ from, to, y, lift, share }) => {
    route.setAttribute("d", `M${from} ${y} Q${(from + to) / 2} ${y - 2 * lift} ${to} ${y}`);
    setAttributes(car, { cx: from + (to - from) * share, cy: y - 4 * lift * share * (1 - share) });
  };
  return group;
}

export function drawMap(allSites, moves) {
  const sites = allSites.slice(0, MAX_SITES);
  const { width, height } = map.getBoundingClientRect();
  const line = parseFloat(getComputedStyle(map).fontSize) * 1.35;
  const [floor, top, step] = [height - 2.3 * line, height * 0.33, width / sites.length];
  const highest = Math.max(1, ...sites.map((site) => Math.max(site.max_cap_w, site.cap_w, site.load_w + site.base_w)));
  const xs = new Map(sites.map((site, index) => [site.id, step * (index + 0.5)]));
  const shape = { width: step * 0.5, floor, scale: (floor - top) / highest, line, letters: Math.floor(step / (line * 0.42)) };
  syncList(tanks, sites.map((site) => ({ id: site.id, site, x: xs.get(site.id), ...shape })), tank);
  const hops = moves.filter((move) => xs.has(move.origin) && xs.has(move.to)).map((move) => {
    const [from, to] = [xs.get(move.origin), xs.get(move.to)];
    const lift = (top - 14) * Math.min(1, 0.4 + Math.abs(to - from) / width) * (1 - (move.number % 4) / 10);
    return { ...move, id: String(move.number), from, to, y: top - 6, lift };
  });
  scene = { hops, at: performance.now() };
}

function animate() {
  const sinceMs = performance.now() - scene.at;
  const underWay = scene.hops.map((move) => ({ ...move, share: (move.age_ms + sinceMs) / Math.max(1000, move.travel_ms) }));
  syncList(trips, underWay.filter((move) => move.share < 1), hop);
  requestAnimationFrame(animate);
}
animate();
