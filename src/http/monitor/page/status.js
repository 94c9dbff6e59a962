// Polls status.json and draws it. Names and causes reach the page only as text nodes.

/**
 * @typedef {{kind: string, feed: string?, place: string?, state: string, seconds: number,
 *   cause: string?}} Job
 * @typedef {{name: string, kind: string?, notes: string[], length: number, bytes: number,
 *   held_blocks: number, held: [number, number][], rate: number, problem: string?}} Feed
 * @typedef {{id: string?, address: string, path: string?, rtt_ms: number?, feeds: number,
 *   lag: number, download_rate: number, upload_rate: number, problem: string?}} Peer
 * @typedef {{version: string, node: string, uptime_seconds: number, clock_ms: number,
 *   bytes_fetched: number, bytes_served: number, connected: number, failing_jobs: number,
 *   waiting_jobs: number, troubled_feeds: number, gateway_requests: number, gateway_failures: number,
 *   jobs: Table<Job>, feeds: Table<Feed>, peers: Table<Peer>}} Overview
 * @typedef {{clock_ms: number, fetched: number, served: number}} Rates
 */

/**
 * @template Row
 * @typedef {{matching: number, rows: Row[]}} Table
 */

const POLL_MS = 1000;
const TIMEOUT_MS = 10_000;
const GRAPH_MS = 120_000;
const MAX_ROWS = 1000;
/** The width of the graph and of a bar, in their own units. */
const WIDTH = 1000;

const rowsWanted = { jobs: 8, peers: 8, feeds: 25 };
const filter = /** @type {HTMLInputElement} */ (find("#filter"));
/** @type {Rates[]} */
let history = [];
/** @type {Overview?} */
let previous = null;
let pollAtOnce = false;
let wake = () => {};

/** @param {string} selector */
function find(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 */
function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  return made;
}

/** @param {number} value */
function count(value) {
  return value.toLocaleString("en");
}

/**
 * @param {number} value
 * @param {string} noun
 */
function counted(value, noun) {
  return `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
}

/** @param {number} bytes */
function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${(bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${units[power]}`;
}

/** @param {number} bytes */
function rateIfAny(bytes) {
  return bytes > 0 ? `${size(bytes)}/s` : "";
}

/** @param {number} seconds */
function duration(seconds) {
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 2 * 86400) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86400)} days`;
}

/**
 * The first cell of a row.
 * @param {string} name
 * @param {string} detail
 * @param {string?} problem
 */
function subject(name, detail, problem, severity = "failing") {
  const cell = element("td", "", element("bdi", "", name), element("small", "muted", detail));
  if (problem) cell.append(element("p", severity, problem));
  return cell;
}

/**
 * @param {string} label What a phone shows in place of the column's head.
 * @param {string} text
 */
function figure(label, text) {
  const cell = element("td", "", ...(text ? [text] : []));
  cell.dataset.label = label;
  return cell;
}

/** @param {Job} job */
function jobRow(job) {
  const detail = [job.feed && job.kind, job.place].filter(Boolean).join(" · ");
  return [
    subject(job.feed ?? job.kind, detail, job.cause, job.state),
    element("td", job.state, job.state),
    figure("for", duration(job.seconds)),
  ];
}

/** @param {Peer} peer */
function peerRow(peer) {
  const isConnected = peer.path !== null;
  return [
    subject(peer.address, peer.id ?? "", peer.problem, "waiting"),
    element("td", peer.path ?? "waiting", peer.path ?? "not connected"),
    figure("round trip", peer.rtt_ms === null ? "" : `${peer.rtt_ms.toFixed(1)} ms`),
    figure("feeds", isConnected ? count(peer.feeds) : ""),
    figure("lag", isConnected ? counted(peer.lag, "block") : ""),
    figure("down", rateIfAny(peer.download_rate)),
    figure("up", rateIfAny(peer.upload_rate)),
  ];
}

/** @param {Feed} feed */
function feedRow(feed) {
  return [
    subject(feed.name, [feed.kind ?? "no head yet", ...feed.notes].join(" · "), feed.problem),
    element("td", "", bar(feed)),
    figure("blocks", `${count(feed.held_blocks)} / ${count(feed.length)}`),
    figure("size", size(feed.bytes)),
    figure("rate", rateIfAny(feed.rate)),
  ];
}

/** @param {Feed} feed */
function bar({ held, held_blocks, length }) {
  /** @param {[number, number]} run Even one block of millions shows. */
  const box = ([start, end]) => {
    const width = Math.max(((end - start) / length) * WIDTH, 4);
    return `M${Math.min((start / length) * WIDTH, WIDTH - width)} 0h${width}v1h${-width}z`;
  };
  const drawn = shape("svg", {
    class: "bar",
    viewBox: `0 0 ${WIDTH} 1`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": `${count(held_blocks)} of ${counted(length, "block")} held`,
  });
  drawn.append(shape("path", { d: held.map(box).join("") }));
  // Behind the runs that are listed, a shade tells how much is held.
  const unlisted = held.reduce((rest, [start, end]) => rest - (end - start), held_blocks);
  const listedEnd = held.at(-1)?.[1] ?? 0;
  if (unlisted > 0 && listedEnd < length) {
    const opacity = String(Math.max(unlisted / (length - listedEnd), 0.15));
    drawn.append(shape("path", { d: box([listedEnd, length]), opacity }));
  }
  return drawn;
}

/**
 * Replaces only the cells that have changed, so that a selection in the others lasts.
 * @template Row
 * @param {keyof rowsWanted} name
 * @param {Table<Row>} table
 * @param {(row: Row) => HTMLElement[]} cellsOf
 */
function drawTable(name, { matching, rows }, cellsOf) {
  const body = find(`#${name} tbody`);
  rows.map(cellsOf).forEach((cells, at) => {
    const row = body.children[at] ?? body.appendChild(element("tr", "", ...cells));
    cells.forEach((cell, column) => {
      if (!cell.isEqualNode(row.children[column])) row.children[column].replaceWith(cell);
    });
  });
  while (body.children.length > rows.length) body.lastChild?.remove();

  const isCut = rows.length < matching;
  const none = filter.value.trim() ? "none match" : "none";
  const shown = isCut ? `${count(rows.length)} of ${count(matching)}` : count(matching);
  find(`#${name} .count`).textContent = matching === 0 ? none : shown;
  find(`#${name} button`).hidden = !isCut || rows.length >= MAX_ROWS;
}

/**
 * @param {string} text
 * @param {string} severity
 */
function drawHealth(text, severity) {
  const badge = find("#health");
  badge.className = `badge ${severity}`;
  if (badge.textContent !== text) badge.textContent = text;
  document.title = `${text} · feedmesh`;
}

/** @param {Overview} overview */
function drawHeader(overview) {
  const { failing_jobs, waiting_jobs, troubled_feeds, gateway_requests, gateway_failures } = overview;
  if (failing_jobs > 0) drawHealth(`${counted(failing_jobs, "job")} failing`, "failing");
  else if (troubled_feeds > 0) drawHealth(`${counted(troubled_feeds, "feed")} in trouble`, "failing");
  else if (waiting_jobs > 0) drawHealth(`${counted(waiting_jobs, "job")} waiting`, "waiting");
  else drawHealth("healthy", "working");
  find("#node").textContent = overview.node;
  find("#summary").textContent = [
    `version ${overview.version}`,
    `up ${duration(overview.uptime_seconds)}`,
    `${counted(overview.connected, "peer")} connected`,
    gateway_requests > 0 && `gateway: ${counted(gateway_requests, "request")}, ${count(gateway_failures)} failed`,
  ].filter(Boolean).join(" · ");
}

/** @param {Overview} now */
function recordRates(now) {
  const before = previous;
  previous = now;
  if (before === null || now.clock_ms === before.clock_ms) return;
  const seconds = (now.clock_ms - before.clock_ms) / 1000;
  const fetched = (now.bytes_fetched - before.bytes_fetched) / seconds;
  const served = (now.bytes_served - before.bytes_served) / seconds;
  const hasRestarted = Math.min(seconds, fetched, served) < 0;
  history = history.filter((rates) => !hasRestarted && rates.clock_ms > now.clock_ms - GRAPH_MS);
  if (!hasRestarted) history.push({ clock_ms: now.clock_ms, fetched, served });
}

/** @param {number} clock_ms */
function drawGraph(clock_ms) {
  const peak = Math.max(1024, ...history.flatMap(({ fetched, served }) => [fetched, served]));
  const top = 2 ** Math.ceil(Math.log2(peak));
  find("#scale").textContent = `top ${size(top)}/s`;
  for (const way of /** @type {const} */ (["fetched", "served"])) {
    const points = history.map((rates) => {
      const x = WIDTH * (1 - (clock_ms - rates.clock_ms) / GRAPH_MS);
      return `${x.toFixed(1)} ${(100 - (100 * rates[way]) / top).toFixed(1)}`;
    });
    find(`#${way}-line`).setAttribute("d", points.length > 0 ? `M${points.join("L")}` : "");
    const last = history.at(-1);
    find(`#${way}-now`).textContent = last ? `${size(last[way])}/s` : "–";
  }
}

/** @returns {Promise<Overview?>} */
async function fetchOverview() {
  const query = new URLSearchParams({ filter: filter.value });
  Object.entries(rowsWanted).forEach(([name, rows]) => query.set(name, String(rows)));
  try {
    const response = await fetch(`status.json?${query}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function poll() {
  const overview = await fetchOverview();
  document.body.classList.toggle("stale", overview === null);
  if (overview === null) return drawHealth("the daemon does not answer", "failing");
  recordRates(overview);
  drawHeader(overview);
  drawGraph(overview.clock_ms);
  drawTable("jobs", overview.jobs, jobRow);
  drawTable("peers", overview.peers, peerRow);
  drawTable("feeds", overview.feeds, feedRow);
}

function pollSoon() {
  pollAtOnce = true;
  wake();
}

filter.addEventListener("input", pollSoon);
for (const name of /** @type {const} */ (["jobs", "peers", "feeds"])) {
  find(`#${name} button`).addEventListener("click", () => {
    rowsWanted[name] *= 4;
    pollSoon();
  });
}

for (;;) {
  pollAtOnce = false;
  await poll();
  await new Promise((resolve) => {
    wake = () => resolve(null);
    setTimeout(wake, pollAtOnce ? 0 : POLL_MS);
  });
}
