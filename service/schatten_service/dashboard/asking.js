// Keeps an answer up to date while it is on the screen, and cancels the request as soon as it is not.

import { useEffect, useRef, useState } from "./ui.js";

const TICK = 100; // milliseconds between checks of whether to ask again
const MIN_PAUSE = 1000;
const MAX_PAUSE = 30_000;
const PAUSE_FACTOR = 4; // times as long as the answer took, which leaves the service to its ingest

export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Returns a function that runs at most `places` tasks at once. A browser has six connections, and slow answers may not take all. */
export function queueOf(places) {
  const waiting = [];
  return async (task) => {
    if (places-- <= 0) await new Promise((resolve) => waiting.push(resolve));
    try {
      return await task();
    } finally {
      places++;
      waiting.shift()?.();
    }
  };
}

/**
 * Calls `ask(signal)`, unless it is null, and returns its `value` or `error`.
 *
 * A new `question` drops both at once; `earlier` then still has the last value. A new `stamp` only asks again, after a
 * pause, and so do `every` milliseconds. A new `extent`, such as the length of a list, asks again at once. The result
 * has the `stamp` and the `time` of its value.
 */
export function useAnswer(ask, { question = "", stamp = "", extent, every = Infinity }) {
  const [result, setResult] = useState({});
  const latest = useRef();
  const own = JSON.stringify([question, !ask]);
  latest.current = { ask, stamp, own };

  useEffect(() => {
    const asking = new AbortController();
    const isWanted = () => !asking.signal.aborted && latest.current.own === own;
    async function keepAsking() {
      while (isWanted()) {
        const [{ ask, stamp }, began] = [latest.current, performance.now()];
        const found = await ask(asking.signal).then((value) => ({ value, stamp, time: performance.now() }), (error) => ({ error }));
        if (!isWanted()) return;
        const isTransient = found.error && !found.error.isFinal;
        setResult((old) => ({ ...(isTransient && old.own === own && old), ...found, error: found.error, own }));
        await sleep(Math.min(Math.max(PAUSE_FACTOR * (performance.now() - began), MIN_PAUSE), MAX_PAUSE, isTransient ? 3000 : every));
        const isDue = () => isTransient || latest.current.stamp !== stamp || performance.now() > began + every;
        while (isWanted() && (document.hidden || !isDue())) await sleep(TICK);
      }
    }
    if (ask) keepAsking();
    return () => asking.abort();
  }, [own, extent]);

  return result.own === own ? result : { earlier: result.value };
}
