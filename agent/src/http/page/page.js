// Polls the agent's overview and draws it. Names come from users, so they only ever become text nodes.

const PERIOD_MS = 1000;
const HISTORY_MS = 120_000;
// Beyond these, a browser is the wrong tool.
const SLOTS_SHOWN = 200;
const TASKS_SHOWN = 50;

const byId = (id) => document.getElementById(id);
const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);
const most = (items, value) => items.reduce((largest, item) => Math.max(largest, value(item) ?? 0), 0);
const plural = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const digits = (value) => String(Number(value.toPrecision(value < 1000 ? 3 : 15)));
const percent = (part) => `${Math.round(part * 100)}%`;

function scaled(value, step, units) {
  let unit = 0;
  for (; value >= step && unit < units.length - 1; unit++) value /= step;
  return (value < 1000 ? digits(value) : Math.round(value)) + units[unit];
}
const size = (bytes) => scaled(Math.round(bytes), 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
const count = (number) => scaled(Math.round(number), 1000, ["", "k", "M", "G", "T"]);

function duration(ms) {
  const [length, unit] = [[86_400_000, "d"], [3_600_000, "h"], [60_000, "min"], [1000, "s"]].find(([length]) => ms >= 2 * length) ?? [1, "ms"];
  return `${Math.floor(ms / length)} ${unit}`;
}

function element(tag, { style, ...properties }, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  Object.assign(node.style, style);
  node.append(...children);
  return node;
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Leaves what has not changed alone, so that a selection or a tooltip there survives.
function show(id, ...children) {
  const next = byId(id).cloneNode();
  next.append(...children);
  if (!next.isEqualNode(byId(id))) byId(id).replaceChildren(...next.childNodes);
}

const note = (text) => element("p", {}, text);
const row = (label, middle, figure) => element("div", { className: "row" }, element("span", {}, label), middle, element("span", {}, figure));

function bar(total, parts, className = "") {
  const spans = parts.filter((part) => part.value > 0).map(({ value, color, title = "", text = "" }) => {
    const width = Math.min(1, value / total);
    return element("span", { title, style: { width: `${width * 100}%`, background: color } }, width > 0.06 ? text : "");
  });
  return element("div", { className: `bar ${className}` }, ...spans);
}
const meter = (label, used, total, format) => row(label, bar(total, [{ value: used, color: "var(--accent)" }]), `${format(used)} of ${format(total)}`);

// A slot keeps its colour for as long as it lives. In bars it goes by its first task, since drivers make up slots' ids.
let colors = new Map();
let captions = new Map();
let colorsGiven = 0;
function nameSlots({ slots, tasks }) {
  if (slots.length === 0) colorsGiven = 0;
  colors = new Map(slots.map(({ id }) => [id, colors.get(id) ?? `var(--c${colorsGiven++ % 8})`]));
  captions = new Map(tasks.toReversed().map((task) => [task.slot, `${task.stages[0].name} ${task.subtask + 1}/${task.parallelism}`]));
}
const share = (id, value, figure) => ({ value, color: colors.get(id) ?? "var(--dim)", text: captions.get(id) ?? id, title: `${id}: ${figure}` });

function dimensions(total) {
  const sizes = { task_heap: "Task heap", task_off_heap: "Task off-heap", managed: "Managed", network: "Network" };
  const amount = (profile, name) => (Object.hasOwn(profile.external, name) ? profile.external[name] : 0);
  return [
    { label: "Cores", of: (profile) => profile.cpu_cores, format: digits },
    ...Object.entries(sizes).map(([key, label]) => ({ label, of: (profile) => profile[key], format: size })),
    ...Object.keys(total.external).map((name) => ({ label: name, of: (profile) => amount(profile, name), format: digits })),
  ].filter(({ of }) => of(total) > 0);
}

function drawResources({ resources: { total, free }, slots }) {
  show("resources", ...dimensions(total).map(({ label, of, format }) => {
    const parts = slots.slice(0, SLOTS_SHOWN).map(({ id, profile }) => share(id, of(profile), format(of(profile))));
    parts.push({ value: sum(slots.slice(SLOTS_SHOWN), (slot) => of(slot.profile)), color: "var(--dim)", text: "other slots" });
    return row(label, bar(of(total), parts, "tall"), `${format(of(free))} free of ${format(of(total))}`);
  }));
}

// Adds to each task what it did since the last poll, or since it started.
function addRates(tasks, earlier) {
  const totals = (task) => [task.busy_ms, task.back_pressured_ms, task.idle_ms, task.stages[0].records_in, task.records_sent];
  const before = new Map(earlier.map((task) => [task.id, totals(task)]));
  for (const task of tasks) {
    const [busy, pressed, idle, read, sent] = totals(task).map((now, index) => Math.max(0, now - (before.get(task.id)?.[index] ?? 0)));
    const ms = task.state === "running" ? Math.max(1, busy + pressed + idle) : Infinity;
    task.now = { busy: busy / ms, pressed: pressed / ms, read: (read * 1000) / ms, sent: (sent * 1000) / ms };
  }
}

function taskRow({ name, subtask, parallelism, job_name, state, failure, now, buffers, last_checkpoint: times }) {
  const title = `${name} ${subtask + 1}/${parallelism}`;
  const first = element("td", { title }, title, " ", element("small", {}, job_name));
  if (state !== "running") {
    return element("tr", {}, first, element("td", { colSpan: 6, className: failure ? "failure" : "dim" }, failure ? `failed: ${failure.message}` : state));
  }
  const time = bar(1, [
    { value: now.busy, color: "var(--accent)", title: `busy ${percent(now.busy)}` },
    { value: now.pressed, color: "var(--warn)", title: `back-pressured ${percent(now.pressed)}` },
  ]);
  const checkpoint = times ? duration((times.start_delay_us + times.alignment_us + times.snapshot_us) / 1000) : "–";
  const cells = [count(now.read), count(now.sent), time, percent(now.pressed), size(buffers.input_bytes + buffers.output_bytes), checkpoint];
  return element("tr", {}, first, ...cells.map((cell) => element("td", {}, cell)));
}

function drawSlots({ resources, slots, tasks }) {
  const bySlot = new Map(slots.map(({ id }) => [id, []]));
  for (const task of tasks) bySlot.get(task.slot)?.push(task);
  const remark = (text) => element("tr", {}, element("td", { colSpan: 7, className: "dim" }, text));
  const bodies = slots.slice(0, SLOTS_SHOWN).map(({ id, profile, external, managed_used }) => {
    const facts = dimensions(resources.total).filter(({ of }) => of(profile) > 0).map(({ label, of, format }) => `${label} ${format(of(profile))}`);
    for (const [name, indices] of Object.entries(external)) facts.push(`${name} index ${indices.join(", ")}`);
    if (managed_used > 0) facts.push(`${size(managed_used)} managed in use`);
    const swatch = element("span", { className: "swatch", style: { background: colors.get(id) } });
    const head = element("th", { colSpan: 7, scope: "rowgroup" }, swatch, id, element("small", {}, facts.join(" · ")));
    const own = bySlot.get(id);
    const rows = own.slice(0, TASKS_SHOWN).map(taskRow);
    if (own.length === 0) rows.push(remark("no tasks"));
    if (own.length > TASKS_SHOWN) rows.push(remark(`and ${own.length - TASKS_SHOWN} more tasks`));
    return element("tbody", {}, element("tr", { className: "slot" }, head), ...rows);
  });
  if (slots.length > SLOTS_SHOWN) bodies.push(element("tbody", {}, remark(`and ${slots.length - SLOTS_SHOWN} more: see penstock slot list`)));
  const titles = ["Task", "Records in/s", "Records out/s", "Busy, back-pressured", "Back pressure", "Queued", "Checkpoint"];
  const head = element("thead", {}, element("tr", {}, ...titles.map((title) => element("th", {}, title))));
  show("slots", element("table", {}, head, ...bodies));
  show("counts", `${plural(slots.length, "slot")}, ${plural(tasks.filter((task) => task.state === "running").length, "running task")}`);
}

function drawMemory({ memory, resident_bytes, resources: { total, free } }) {
  const rows = memory.filter((part) => part.bytes > 0).map(({ name, label, bytes, used, jvm_only }) => {
    if (used !== null) return meter(label, used, bytes, size);
    const remark = jvm_only ? "only a JVM needs it" : name in total ? `${size(total[name] - free[name])} given to slots` : "for the agent itself";
    return row(label, element("span", { className: "dim" }, remark), size(bytes));
  });
  if (resident_bytes !== null) rows.unshift(meter("Agent, resident", resident_bytes, sum(memory, (part) => part.bytes), size));
  show("memory", ...rows);
}

function drawPools({ info: { network }, tasks }) {
  const pools = { exclusive: "Input, exclusive", floating: "Input, floating", output: "Output" };
  const total = (value) => sum(tasks, (task) => value(task.buffers));
  show("segment", `in buffers of ${size(network.segment_size)}`);
  show("pools",
    meter("Reserved by tasks", network.total_segments - network.unreserved_segments, network.total_segments, String),
    ...Object.entries(pools).map(([key, label]) => meter(label, total((all) => all[key].used), total((all) => all[key].size), String)),
    row("Overdraft", element("span", {}), String(total((all) => all.overdraft))));
}

function drawDevices({ devices }) {
  const rows = devices.map(({ resource, index, held, slots }) => {
    const parts = Object.entries(slots).map(([id, value]) => share(id, value, percent(value)));
    const state = parts.length > 0 ? `${percent(sum(parts, (part) => part.value))} in ${plural(parts.length, "slot")}` : held ? "free" : "not claimed by this agent";
    return row(`${resource} ${index}`, bar(1, parts, "tall"), state);
  });
  show("devices", ...(rows.length > 0 ? rows : [note("None. To offer GPUs, set external-resources and external-resource.gpu.amount.")]));
}

const CHARTS = [
  { title: "Records sent a second", color: "--c0", format: count, of: (tasks) => sum(tasks, (task) => task.now.sent) },
  { title: "Back pressure, worst task", color: "--warn", format: percent, top: 1, of: (tasks) => most(tasks, (task) => task.now.pressed) },
  { title: "Data in flight", color: "--c1", format: size, of: (tasks) => sum(tasks, ({ buffers }) => buffers.input_bytes + buffers.output_bytes) },
  { title: "Debloated buffer size", color: "--c2", format: size, debloating: true, of: (tasks) => most(tasks, (task) => task.buffers.debloated_size) },
];
let history = [];

function drawCharts({ uptime_ms: time, tasks, debloat_target_ms: target }) {
  history = history.filter((sample) => time - sample.time <= HISTORY_MS);
  history.push({ time, values: CHARTS.map((chart) => chart.of(tasks)) });
  const span = Math.max(PERIOD_MS, time - history[0].time);
  show("charts", ...CHARTS.map(({ title, color, format, top, debloating }, index) => {
    const peak = most(history, (sample) => sample.values[index]);
    const x = (sample) => 100 - (100 * (time - sample.time)) / span;
    const points = history.map((sample) => `${x(sample)},${100 - (100 * sample.values[index]) / (top ?? (peak * 1.15 || 1))}`).join(" ");
    const plot = svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true },
      svg("polygon", { points: `${x(history[0])},100 ${points} 100,100` }), svg("polyline", { points }));
    plot.style.color = `var(${color})`;
    const off = debloating && target === null;
    const caption = debloating
      ? off ? "Debloating is off" : `${duration(most(tasks, (task) => task.buffers.time_to_consume_ms))} to consume, target ${duration(target)}`
      : `peak ${format(peak)} in the last ${duration(span)}`;
    return element("section", { className: "card" },
      element("h2", {}, title), element("strong", {}, off ? "–" : format(history.at(-1).values[index])), plot, element("small", {}, caption));
  }));
}

function setState(text, tone) {
  show("state", text);
  byId("state").className = `pill ${tone}`;
  byId("main").classList.toggle("stale", tone === "bad");
}

let previous = null;

function draw(overview) {
  const { info, slots, tasks } = overview;
  if (previous?.info.run !== info.run) [previous, history] = [null, []];
  addRates(tasks, previous?.tasks ?? []);
  previous = overview;
  nameSlots(overview);
  document.title = `${info.name} · Penstock`;
  show("name", info.name);
  show("facts", `version ${info.version} · up ${duration(overview.uptime_ms)} · data ${info.data}`);
  setState(...(info.draining ? ["Draining", "warn"] : ["Ready", "good"]));
  for (const part of [drawResources, drawCharts, drawSlots, drawMemory, drawPools, drawDevices]) part(overview);
  byId("empty").hidden = slots.length > 0;
  byId("slots-card").hidden = slots.length === 0;
  byId("charts").hidden = slots.length === 0 && history.every((sample) => sample.values.every((value) => value === 0));
}

async function poll() {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  try {
    const response = await fetch("v1/overview", { headers, signal: AbortSignal.timeout(10_000) });
    const locked = response.status === 401;
    if (!locked && !response.ok) throw new Error(`the agent answered ${response.status}`);
    byId("login").hidden = !locked;
    byId("main").hidden = locked;
    if (locked) {
      byId("refused").hidden = !token;
      sessionStorage.removeItem("token");
      setState("Locked", "warn");
      byId("token").focus();
      return;
    }
    draw(await response.json());
  } catch (error) {
    console.warn(error);
    setState("No answer, retrying", "bad");
  }
  setTimeout(poll, PERIOD_MS);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  byId("login").hidden = true;
  poll();
});
show("hints", [
  `penstock run JOB.yaml --agent ${location.origin}`,
  "penstock exec --cpu 1 --memory 256m -- COMMAND",
  "penstock slot allocate trial",
].join("\n"));
poll();
