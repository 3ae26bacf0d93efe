// Waits that a signal can end.

/**
 * @param {number} ms
 * @param {AbortSignal} signal Ends the sleep early.
 * @returns {Promise<void>}
 */
export function sleep(ms, signal) {
  return new Promise((resolve) => {
    const timer = setTimeout(wake, signal.aborted ? 0 : ms);
    signal.addEventListener("abort", wake);
    function wake() {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve();
    }
  });
}

/**
 * Runs `attempt` with a signal that aborts after `ms`, or when `outer` does.
 * @template T
 * @param {number} ms
 * @param {AbortSignal} outer
 * @param {(signal: AbortSignal) => Promise<T>} attempt
 */
export function limited(ms, outer, attempt) {
  const limit = new AbortController();
  const abort = () => limit.abort();
  const timer = setTimeout(abort, ms);
  outer.addEventListener("abort", abort);
  return attempt(limit.signal).finally(() => {
    clearTimeout(timer);
    outer.removeEventListener("abort", abort);
  });
}

/**
 * Awaits `opening`, and calls `close` if it fails or the signal comes first.
 * @template T
 * @param {Promise<T>} opening
 * @param {AbortSignal} signal
 * @param {() => void} close
 * @returns {Promise<T>}
 */
export function unlessAborted(opening, signal, close) {
  /** @type {Promise<never>} */
  const aborted = new Promise((_, reject) => {
    if (signal.aborted) reject(signal.reason);
    signal.addEventListener("abort", () => reject(signal.reason));
  });
  return Promise.race([opening, aborted]).catch((error) => {
    close();
    throw error;
  });
}
