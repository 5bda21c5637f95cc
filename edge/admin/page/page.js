"use strict";
// All text from the node goes in as text nodes, never as markup.

const pollMs = 2000, keptMs = 15 * 60 * 1000, rateMs = 10000, maxRows = 50;
const tierLabels = {
  memory: "Memory", disk: "Disk", peer: "Another member", backup: "A station", collapsed: "Another request's fetch",
  origin: "The origin", bypass: "The origin, uncached", none: "This node's errors",
};
const missTiers = new Set(["origin", "bypass", "none"]);

const $ = id => document.getElementById(id);
const count = n => n.toLocaleString("en-US", {maximumFractionDigits: n < 10 ? 1 : 0});
const percent = share => Number.isFinite(share) ? (100 * share).toFixed(1) + "%" : "–";

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  let unit = 0;
  for (; bytes >= 1024 && unit < units.length - 1; unit++) bytes /= 1024;
  return bytes.toFixed(unit && bytes < 100 ? 1 : 0) + " " + units[unit];
}

function element(tag, className, ...children) {
  const e = document.createElement(tag);
  e.className = className;
  e.append(...children);
  return e;
}

function say(id, text, className) {
  $(id).textContent = text;
  $(id).classList.remove("good", "bad");
  if (className) $(id).classList.add(className);
}

function bar(share) {
  const fill = element("span", "");
  fill.style.width = 100 * (share || 0) + "%";
  return element("span", "", percent(share), element("span", "bar", fill));
}

const state = up => element("span", up ? "good" : "bad", up ? "up" : "down");

// A heading that starts with # is for a column of numbers. A table without rows is hidden.
function fillTable(id, headings, rows) {
  const row = (tag, cells) => element("tr", "", ...cells.map((cell, i) => element(tag, headings[i][0] === "#" ? "number" : "", cell)));
  $(id).replaceChildren(row("th", headings.map(h => h.replace("#", ""))), ...rows.slice(0, maxRows).map(cells => row("td", cells)));
  if (rows.length > maxRows) $(id).prepend(element("caption", "", `and ${count(rows.length - maxRows)} more in /status`));
  $(id).parentElement.hidden = rows.length === 0;
}

// sum adds up some tiers, or all, of some sites.
function sum(sites, only) {
  const total = {requests: 0, bytes: 0, hits: 0, hitBytes: 0};
  for (const [tier, t] of sites.flatMap(site => Object.entries(site.tiers))) {
    if (only && tier !== only) continue;
    total.requests += t.requests;
    total.bytes += t.bytes;
    if (!missTiers.has(tier)) {
      total.hits += t.requests;
      total.hitBytes += t.bytes;
    }
  }
  return total;
}

let samples = [];

// ratesAt compares a sample with the one about rateMs before it.
function ratesAt(i) {
  const now = samples[i], then = samples[Math.max(0, i - rateMs / pollMs)];
  const more = name => now[name] - then[name], seconds = (now.at - then.at) / 1000;
  return {hits: more("hits") / more("requests"), bytes: more("hitBytes") / more("bytes"), requests: more("requests") / seconds, sent: more("bytes") / seconds};
}

function drawChart() {
  const chart = $("chart"), left = 38, top = 8, right = chart.clientWidth - 6, bottom = chart.clientHeight - 22;
  const add = (tag, attributes, text = "") => {
    const e = document.createElementNS(chart.namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) e.setAttribute(name, value);
    e.textContent = text;
    chart.append(e);
  };
  const end = samples.at(-1).at, minutes = Math.max(1, Math.ceil((end - samples[0].at) / 60000));
  const x = at => right - (right - left) * (end - at) / (minutes * 60000), y = share => bottom - (bottom - top) * share;
  chart.replaceChildren();
  for (const share of [0, 0.25, 0.5, 0.75, 1]) {
    add("line", {x1: left, x2: right, y1: y(share), y2: y(share)});
    add("text", {x: left - 6, y: y(share) + 4, "text-anchor": "end"}, 100 * share + "%");
  }
  add("text", {x: left, y: bottom + 17}, minutes + " min ago");
  add("text", {x: right, y: bottom + 17, "text-anchor": "end"}, "now");
  for (const series of ["hits", "bytes"]) {
    let d = "", drawing = false;
    samples.forEach((sample, i) => {
      const share = ratesAt(i)[series], point = `${x(sample.at).toFixed(1)} ${y(share).toFixed(1)}`;
      if (Number.isFinite(share)) d += drawing ? `L${point}` : `M${point}L${point}`;
      drawing = Number.isFinite(share); // a time without requests is a gap
    });
    add("path", {class: series, d});
    if (drawing) add("circle", {class: series, cx: right, cy: y(ratesAt(samples.length - 1)[series]), r: series === "hits" ? 4 : 2.5});
  }
}

function showTraffic(sites) {
  const total = {...sum(sites), at: Date.now()};
  // Counts fall when the node restarts or a site is removed.
  if (samples.length && total.requests < samples.at(-1).requests) samples = [];
  samples = [...samples.filter(sample => total.at - sample.at < keptMs), total];
  const rates = ratesAt(samples.length - 1), known = samples.length > 1;
  say("hit-rate", percent(rates.hits));
  say("byte-rate", percent(rates.bytes));
  say("request-rate", known ? count(rates.requests) : "–");
  say("sent-rate", known ? size(rates.sent) : "–");
  say("hit-rate-total", percent(total.hits / total.requests) + " since the start");
  say("byte-rate-total", percent(total.hitBytes / total.bytes) + " since the start");
  say("request-total", count(total.requests) + " in all");
  say("sent-total", size(total.bytes) + " in all");
  drawChart();
}

function showTables(status, sites) {
  const all = sum(sites).requests;
  fillTable("tiers", ["Source", "#Requests", "#Bytes", "#Share of requests"], Object.entries(tierLabels)
    .map(([tier, label]) => [label, sum(sites, tier)]).filter(([, t]) => t.requests > 0)
    .map(([label, t]) => [label, count(t.requests), size(t.bytes), bar(t.requests / all)]));
  fillTable("stores", ["Store", "#Objects", "#Size", "#Evictions"], [["Memory", status.memory], ["Disk", status.disk], ["Stations", status.backup]]
    .filter(([, s]) => s).map(([label, s]) => [label, count(s.objects), "bytes" in s ? size(s.bytes) : "–", "evictions" in s ? count(s.evictions) : "–"]));
  fillTable("sites", ["Site", "Hosts", "#Requests", "#Bytes", "#Hit rate", "#Byte hit rate"], sites
    .map(site => [site, sum([site])]).sort(([, a], [, b]) => b.requests - a.requests)
    .map(([site, t]) => [site.name, site.hosts.join(", ") || "any other", count(t.requests), size(t.bytes), percent(t.hits / t.requests), percent(t.hitBytes / t.bytes)]));
  fillTable("origins", ["Origin", "Site", "State", "#Requests", "#Errors", "Last error"], sites
    .flatMap(site => site.origins.map(o => ({...o, site: site.name}))).sort((a, b) => a.up - b.up)
    .map(o => [o.url, o.site, state(o.up), count(o.requests), count(o.errors), o.last_error]));
  const shares = new Map(Object.entries(status.shares ?? {}));
  fillTable("members", ["Member", "Address", "State", "#Weight", "#Share of keys"], (status.members ?? [])
    .map(m => [m.id + (m.id === status.id ? " (this one)" : ""), m.addr, m.retired ? "retired" : state(!m.down), count(m.weight), bar(shares.get(m.id) ?? 0)]));
}

function show(status) {
  say("identity", [status.id, status.version].filter(Boolean).join(" · "));
  $("traffic").hidden = $("purge").hidden = !status.sites; // a station has neither
  if (status.sites) showTraffic(status.sites);
  showTables(status, status.sites ?? []);
  say("counters", JSON.stringify({...status, sites: undefined}, null, 2));
}

// Paths are relative, so the page works under any prefix.
function ask(path, method = "GET") {
  const token = sessionStorage.getItem("token");
  return fetch(path, {method, cache: "no-store", signal: AbortSignal.timeout(30000), headers: token ? {Authorization: "Bearer " + token} : {}});
}

let nextPoll;

async function poll() {
  try {
    const [status, health] = await Promise.all([ask("status"), ask("healthz")]);
    say("health", health.ok ? "ready" : (await health.text()).trim(), health.ok ? "good" : "bad");
    $("login").hidden = status.status !== 401;
    $("main").hidden = !status.ok;
    if (status.status === 401) {
      say("login-result", sessionStorage.getItem("token") ? "That is not the token." : "", "bad");
      return;
    }
    show(await status.json());
  } catch {
    say("health", "not answering", "bad");
  }
  clearTimeout(nextPoll);
  nextPoll = setTimeout(poll, pollMs);
}

$("login").addEventListener("submit", event => {
  event.preventDefault();
  // A token is ASCII, and fetch throws on a field that is not.
  sessionStorage.setItem("token", $("token").value.trim().replace(/[^ -~]/g, "?"));
  $("token").value = "";
  poll();
});

function showPurgeKind() {
  $("purge-value").placeholder = $("purge-kind").selectedOptions[0].dataset.hint;
  $("purge-value").disabled = $("purge-kind").value === "all";
}

$("purge-kind").addEventListener("change", showPurgeKind);

$("purge").addEventListener("submit", async event => {
  event.preventDefault();
  const kind = $("purge-kind").value, value = $("purge-value").value.trim();
  if (kind === "all" && !confirm("Purge every response of every site?")) return;
  const query = new URLSearchParams({[kind]: kind === "all" ? "1" : value});
  if ($("purge-soft").checked) query.set("soft", "1");
  say("purge-result", "Purging…");
  try {
    const answer = await ask("purge?" + query, "POST");
    if (answer.ok) say("purge-result", kind === "all" ? "Purged everything." : `Purged ${value}`, "good");
    else say("purge-result", (await answer.text()).trim(), "bad");
  } catch {
    say("purge-result", "The node did not answer, so the purge may not be done.", "bad");
  }
});

showPurgeKind();
poll();
