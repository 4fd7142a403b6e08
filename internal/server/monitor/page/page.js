// Whatever a replica reports goes into the page as text nodes, never as markup.

const pollMs = 1000;
const chartMs = 60_000;
const none = "–";

const byId = (id) => document.getElementById(id);
const count = (n) => Math.round(n).toLocaleString("en-US");

function element(tag, content, className = "") {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...[content].flat());
  return node;
}

const row = (cells, tag = "td") => element("tr", cells.map((cell) => element(tag, cell)));

function size(bytes) {
  const unit = Math.floor(Math.log2(Math.max(bytes, 1)) / 10);
  return unit === 0 ? `${bytes} B` : `${(bytes / 1024 ** unit).toFixed(1)} ${"KMGTPE"[unit - 1]}iB`;
}

function duration(seconds) {
  const [d, h, m, s] = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  return d ? `${d}d ${h}h` : h ? `${h}h ${m}m` : m ? `${m}m ${s}s` : `${s}s`;
}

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
let previous;

// Rates come from two reports of one run of one leader, timed by its own clock.
function showThroughput(leader) {
  const before = previous;
  previous = leader;
  const seconds = leader && before?.id === leader.id ? leader.uptime_seconds - before.uptime_seconds : -1;
  if (seconds === 0) return; // the same survey again
  let figures = {};
  if (seconds > 0) {
    const rate = (read) => Math.max(read(leader) - read(before), 0) / seconds;
    const latencies = leader.counters.commit_latency_us.buckets.map((_, i) => rate((r) => r.counters.commit_latency_us.buckets[i]));
    const operations = rate((r) => r.executed.puts + r.executed.appends + r.executed.replicates);
    history.push({ at: Date.now(), rate: operations });
    figures = {
      operations: count(operations),
      queries: count(rate((r) => r.counters.queries)),
      p50: percentile(latencies, 0.5),
      p99: percentile(latencies, 0.99),
    };
  } else if (!leader) {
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
  const tone = { leader: "good", follower: "" }[r.role] ?? "warn";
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

function show({ cluster, leader: leaderId, level, replicas, warnings = [] }) {
  const leader = replicas.find((r) => r.id === leaderId);
  const up = replicas.filter((r) => r.up).length;
  const problems = replicas.filter((r) => r.problem).map((r) => (r.up ? `replica ${r.id}: ${r.problem}` : r.problem));
  problems.push(...warnings);
  const tone = !leader ? "bad" : problems.length ? "warn" : "good";
  setState(`${leader ? "Serving" : "No leader"} · ${up} of ${replicas.length} replicas up`, tone);
  byId("cluster").textContent = `cluster ${cluster} · level ${level}`;
  byId("problems").replaceChildren(...problems.map((text) => element("li", text)));
  byId("replicas").replaceChildren(...replicas.map((r) => replicaRow(r, leader)));
  showLogs(replicas, leader);
  showThroughput(leader);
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
    previous = undefined;
  }
  setTimeout(poll, pollMs);
}

poll();
