// The system's health, asked for again and again, and the rates and progress that follow from it.

import { redraw } from "./dom.js";
import { call } from "./session.js";

const HISTORY_S = 120;
const POLL_MS = 2000;
const PATIENCE_MS = 8000;

export const live = {
  health: null,
  error: null,
  history: [], // { clockS, read, written }, in bytes a second.
  nodeRates: new Map(),
  backlog: 0, // The most blocks that were short since none was.
  repairRate: 0,
};

let timer, onHealth, asking;

export function watch(listener) {
  onHealth = listener;
  document.onvisibilitychange = poll;
  return poll();
}

export async function poll() {
  if (asking || (document.hidden && live.health)) return;
  clearTimeout(timer);
  asking = true;
  try {
    take(await call("health", {}, { signal: AbortSignal.timeout(PATIENCE_MS) }));
  } catch (error) {
    live.error = error.status ? error : new Error("the gateway or the daemon does not answer");
  }
  asking = false;
  timer = setTimeout(poll, POLL_MS);
  redraw();
  if (!live.error) onHealth();
}

function take(health) {
  const before = live.health;
  const seconds = before ? health.clock_s - before.clock_s : 0;
  const rate = (now, then) => Math.max(now - then, 0) / seconds; // A restart sets a counter back.
  Object.assign(live, { health, error: null });
  live.backlog = health.under_replicated && Math.max(live.backlog, health.under_replicated);
  if (seconds <= 0 || seconds > HISTORY_S) {
    Object.assign(live, { history: [], repairRate: 0 });
    return;
  }
  live.repairRate = rate(health.repaired, before.repaired);
  live.nodeRates = new Map();
  const total = { clockS: health.clock_s, read: 0, written: 0 };
  const earlier = new Map(Object.entries(before.counters ?? {}));
  for (const [name, now] of Object.entries(health.counters ?? {})) {
    const then = earlier.get(name) ?? now;
    const rates = { read: rate(now[0], then[0]), written: rate(now[1], then[1]), checksumFailures: now[2] };
    live.nodeRates.set(name, rates);
    total.read += rates.read;
    total.written += rates.written;
  }
  live.history = [...live.history.filter((point) => point.clockS >= total.clockS - HISTORY_S), total];
}
