import { byId, count, duration, element, none, row, size } from "./text.js";
import { showRing } from "./ring.js";

const pollMs = 1000;
const chartMs = 60_000;
const latencyBuckets = 24;

// Bucket i counts the latencies up to 2^i microseconds, and the last one the longer ones too.
function percentile(buckets, share) {
  const total = buckets.reduce((a, b) => a + b, 0);
  if (total === 0) return none;
  let seen = 0;
  const i = buckets.findIndex((n) => (seen += n) >= total * share);
  const [sign, us] = i === buckets.length - 1 ? [">", 2 ** (i - 1)] : ["≤", 2 ** i];
  if (us < 1000) return `${sign} ${us} µs`;
  return us < 1e6 ? `${sign} ${+(us / 1e3).toPrecision(2)} ms` : `${sign} ${(us / 1e6).toFixed(1)} s`;
}

function setState(text, tone) {
  if (byId("state").textContent !== text) byId("state").textContent = text; // or a screen reader repeats it
  byId("state").className = `badge ${tone}`;
}

let history = [];
let previous = new Map();

// A source is one run of something that counts: its name, its own clock, and what it has executed or answered.
// Rates come from two reports of one source.
function showThroughput(sources) {
  const pairs = sources.map((now) => ({ now, before: previous.get(now.name) })).filter(({ now, before }) => before && now.seconds >= before.seconds);
  previous = new Map(sources.map((source) => [source.name, source]));
  const fresh = pairs.filter(({ now, before }) => now.seconds > before.seconds);
  if (pairs.length && !fresh.length) return; // the same survey again
  let figures = {};
  if (fresh.length) {
    const rate = (read) => fresh.reduce((sum, { now, before }) => sum + Math.max(read(now) - read(before), 0) / (now.seconds - before.seconds), 0);
    const latencies = Array.from({ length: latencyBuckets }, (_, i) => rate((s) => s.counters?.commit_latency_us.buckets[i] ?? 0));
    const operations = rate(({ executed: e }) => (e ? e.puts + e.appends + e.replicates : 0));
    history.push({ at: Date.now(), rate: operations });
    figures = {
      operations: count(operations),
      queries: count(rate((s) => s.counters?.queries ?? 0)),
      p50: percentile(latencies, 0.5),
      p99: percentile(latencies, 0.99),
    };
  } else if (!sources.length) {
    history.push({ at: Date.now(), rate: 0 });
  }
  for (const id of ["operations", "queries", "p50", "p99"]) byId(id).textContent = figures[id] ?? none;
  drawChart();
}

function drawChart() {
  const now = Date.now();
  history = history.filter((point) => now - point.at <= chartMs + pollMs);
  const peak = Math.max(0, ...history.map((point) => point.rate));
  const points = history.map((point) => [600 * (1 - (now - point.at) / chartMs), 99 - (95 * point.rate) / (peak || 1)]);
  byId("line").setAttribute("points", points.join(" "));
  byId("area").setAttribute("points", points.length ? [[points[0][0], 100], ...points, [points.at(-1)[0], 100]].join(" ") : "");
  byId("peak").textContent = `peak ${count(peak)} per second`;
}

function replicaRow(r, leader) {
  if (!r.up) return row([r.id, r.address, element("span", "down", "badge bad"), ...Array(8).fill(none)]);
  const tone = { leader: "good", follower: "", witness: "", reader: "" }[r.role] ?? "warn";
  const open = r.logs.length > 0;
  return row([
    r.id, r.address, element("span", r.role, `badge ${tone}`), r.durability, r.dataplane,
    leader && open ? count(r.lag) : none,
    open ? `${count(100 * (1 - r.arena_free_buffers / r.arena_buffers))}%` : none,
    open ? size(r.flashlog_bytes) : none,
    count(r.repairs.blocks + r.repairs.entries + r.repairs.metadata + r.repairs.rebuilds),
    duration(r.uptime_seconds), r.max_level,
  ]);
}

function showLogs(replicas, leader) {
  const reference = leader ?? replicas.find((r) => r.logs?.length);
  byId("log-heads").replaceChildren(row(["Log", "Term", "Committed", "In the ring", ...replicas.map((r) => `Lag of ${r.id}`)], "th"));
  byId("logs").replaceChildren(...(reference?.logs ?? []).map((log, i) => row([
    i, count(log.term), count(log.commit), count(log.undrained),
    ...replicas.map((r) => (leader && r.logs?.[i] ? count(Math.max(log.commit - r.logs[i].applied, 0)) : none)),
  ])));
}

function showState(text, serving, problems) {
  setState(text, !serving ? "bad" : problems.length ? "warn" : "good");
  byId("problems").replaceChildren(...problems.map((problem) => element("li", problem)));
}

function showReplicas({ leader: leaderId, replicas, warnings = [] }) {
  const leader = replicas.find((r) => r.id === leaderId);
  const up = replicas.filter((r) => r.up).length;
  const problems = replicas.filter((r) => r.problem).map((r) => (r.up ? `replica ${r.id}: ${r.problem}` : r.problem));
  showState(`${leader ? "Serving" : "No leader"} · ${up} of ${replicas.length} replicas up`, leader, [...problems, ...warnings]);
  byId("replicas").replaceChildren(...replicas.map((r) => replicaRow(r, leader)));
  showLogs(replicas, leader);
  showThroughput(leader ? [{ name: leader.id, seconds: leader.uptime_seconds, executed: leader.executed, counters: leader.counters }] : []);
}

function showShards({ hosts, shards, planned_moves: planned, warnings }) {
  const up = new Map(hosts.filter((h) => h.up).map((h) => [h.id, h]));
  const served = shards.filter((s) => s.leader);
  const whole = served.length === shards.length;
  const serving = whole ? "Serving" : `${served.length} of ${shards.length} shards serving`;
  showState(`${serving} · ${up.size} of ${hosts.length} hosts up`, whole, warnings);
  showRing(hosts, shards, planned);
  // A merge adds one shard's counts to another's, so each generation is a source of its own.
  showThroughput([
    ...served.map((s) => ({ name: `${s.id}/${s.generation}/${s.leader}`, seconds: up.get(s.leader)?.uptime_seconds, executed: s.executed })),
    ...(served.length ? [...up.values()] : []).map((h) => ({ name: `host ${h.id}/${h.replicas}`, seconds: h.uptime_seconds, counters: h.counters })),
  ]);
}

function show(status) {
  byId("cluster").textContent = `cluster ${status.cluster} · level ${status.level}`;
  byId("sharded").hidden = !status.shards;
  byId("unsharded").hidden = Boolean(status.shards);
  byId("chained").hidden = !status.chain_summary;
  byId("chains").replaceChildren(...(status.chain_summary ?? []).map((line) => element("div", line.replaceAll("->", "→"))));
  byId("cached").hidden = !status.cache_summary;
  byId("caches").replaceChildren(...(status.cache_summary ?? []).map((line) => element("div", line)));
  byId("fed").hidden = !status.feed_summary;
  byId("feed").replaceChildren(...(status.feed_summary ?? []).map((line) => element("div", line)));
  (status.shards ? showShards : showReplicas)(status);
}

async function poll() {
  try {
    const response = await fetch("status.json", { cache: "no-store", signal: AbortSignal.timeout(30_000) });
    if (!response.ok) throw new Error(await response.text());
    show(await response.json());
    document.body.className = "";
  } catch (error) {
    setState("This replica does not answer", "bad");
    byId("problems").replaceChildren(element("li", `The figures below are out of date: ${error.message}`));
    document.body.className = "stale";
    previous = new Map();
  }
  setTimeout(poll, pollMs);
}

poll();
