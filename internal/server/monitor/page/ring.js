// The parts of the page for a cluster with shards.

import { byId, count, duration, element, none, row, size } from "./text.js";

// In the drawing's units, which run from -200 to 200.
const outerRadius = 168;
const bandsWidth = 44;
const hostsRadius = 82;
const maxLabels = 36;
const maxRows = 200;

function shape(tag, attributes, ...content) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...content);
  return node;
}

// Steps of the golden angle keep hosts with nearby ids far apart in hue.
function coloured(node, host) {
  node.style.setProperty("--host", `oklch(0.62 0.14 ${(host * 137.5 + 115) % 360})`);
  return node;
}

// A turn runs from 0 to 1, clockwise from the top.
const point = (turn, radius) => [radius * Math.sin(2 * Math.PI * turn), -radius * Math.cos(2 * Math.PI * turn)];
const arc = (from, to, r) => `M${point(from, r)}A${r},${r} 0 ${+(to - from > 0.5)} 1 ${point(to, r)}`;
const start = (s) => (s.from_base64 ? `base64 ${s.from_base64}` : s.from ? JSON.stringify(s.from) : "start");

function drawShard(s, i, shards, bands) {
  const gap = Math.min(0.003, 0.1 / shards.length);
  const [from, to] = [i / shards.length + gap, (i + 1) / shards.length - gap];
  const band = bandsWidth / bands;
  const replicas = [s.members.find((m) => m.host === s.leader), ...s.members.filter((m) => m.host !== s.leader)];
  const arcs = replicas.map((m, depth) => coloured(shape("path", {
    d: arc(from, to, outerRadius - depth * band), "stroke-width": band - 2, class: !m ? "vacant" : m.role === "down" ? "down" : m.votes ? "" : "learner",
  }), m?.host ?? 0));
  const [x, y] = point((from + to) / 2, outerRadius + 20);
  const label = shards.length <= maxLabels ? [shape("text", { x, y }, s.id)] : [];
  return shape("g", {}, shape("title", {}, `Shard ${s.id}, from ${start(s)}`), ...arcs, ...label);
}

function draw(hosts, shards) {
  const bands = Math.max(3, ...shards.map((s) => s.members.length + !s.leader));
  byId("arcs").replaceChildren(...shards.map((s, i) => drawShard(s, i, shards, bands)));

  const r = Math.min(17, (0.85 * Math.PI * hostsRadius) / hosts.length);
  const places = new Map(hosts.map((h, i) => [h.id, point(i / hosts.length, hostsRadius)]));
  byId("nodes").replaceChildren(...hosts.map((h) => {
    const [x, y] = places.get(h.id);
    const label = r > 8 ? [shape("text", { x, y }, h.id)] : [];
    return coloured(shape("g", { class: h.up ? "" : "down" }, shape("title", {}, `Host ${h.id}`), shape("circle", { cx: x, cy: y, r }), ...label), h.id);
  }));

  // A move that only adds a replica comes from the centre.
  const inside = (id) => (places.get(id) ?? [0, 0]).map((v) => (v * (hostsRadius - r - 3)) / hostsRadius);
  byId("arrows").replaceChildren(...shards.filter((s) => s.move).map((s) => shape("path", { d: `M${inside(s.move.from)}Q0,0 ${inside(s.move.to)}` })));
}

function hostRow(h) {
  const tone = !h.up ? (h.state === "expected" ? "warn" : "bad") : h.state === "up" ? "good" : "warn";
  return row([
    [coloured(element("span", "", "swatch"), h.id), h.id], h.address, h.zone || none, element("span", h.state, `badge ${tone}`),
    count(h.replicas), count(h.leaders), h.up ? duration(h.uptime_seconds) : none,
  ]);
}

function shardRow(s) {
  const led = (text) => (s.leader ? text : none);
  return row([
    s.id, start(s), s.replicas.join(", "), s.doing ?? "", s.leader || element("span", "none", "badge bad"),
    led(s.margin), led(count(Math.max(...s.members.map((m) => m.lag)))), led(size(s.bytes)),
  ]);
}

function moveItem({ id, move }) {
  const bar = document.createElement("progress");
  if (move.total_bytes) Object.assign(bar, { max: move.total_bytes, value: move.copied_bytes });
  const way = move.from ? `host ${move.from} → ${move.to}` : `a new replica on host ${move.to}`;
  return element("li", [`Shard ${id}: ${way}${move.copied_bytes ? `, ${size(move.copied_bytes)} copied` : ""}`, bar]);
}

export function showRing(hosts, shards, planned) {
  draw(hosts, shards);
  byId("hosts").replaceChildren(...hosts.map(hostRow));

  const moves = shards.filter((s) => s.move).map(moveItem);
  if (planned || !moves.length) moves.push(element("li", planned ? `${count(planned)} yet to begin` : "None", "idle"));
  byId("moves").replaceChildren(...moves);

  const listed = shards.length <= maxRows ? shards : shards.filter((s) => s.doing || !s.leader).slice(0, maxRows);
  const rest = listed.length < shards.length ? [row(["…", `${count(shards.length - listed.length)} more`, ...Array(6).fill("")])] : [];
  byId("shards").replaceChildren(...listed.map(shardRow), ...rest);
}
