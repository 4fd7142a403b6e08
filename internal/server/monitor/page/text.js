// Whatever a replica reports goes into the page as text nodes, never as markup.

export const none = "–";

export const byId = (id) => document.getElementById(id);
export const count = (n) => Math.round(n).toLocaleString("en-US");

export function element(tag, content, className = "") {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...[content].flat());
  return node;
}

export const row = (cells, tag = "td") => element("tr", cells.map((cell) => element(tag, cell)));

export function size(bytes) {
  const unit = Math.floor(Math.log2(Math.max(bytes, 1)) / 10);
  return unit === 0 ? `${bytes} B` : `${(bytes / 1024 ** unit).toFixed(1)} ${"KMGTPE"[unit - 1]}iB`;
}

export function duration(seconds) {
  const [d, h, m, s] = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  return d ? `${d}d ${h}h` : h ? `${h}h ${m}m` : m ? `${m}m ${s}s` : `${s}s`;
}
