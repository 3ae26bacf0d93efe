// The gateway's HTTP API, with the visitor's token.

const TOKEN = "syncmux-token";

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} cause
   */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem(TOKEN),
  /** @param {string | null} value */
  set: (value) => (value ? sessionStorage.setItem(TOKEN, value) : sessionStorage.removeItem(TOKEN)),
};

/** @param {string} room */
export function roomPath(room) {
  return `/api/rooms/${encodeURIComponent(room)}`;
}

/**
 * @param {string} path
 * @param {RequestInit} [options]
 */
export async function call(path, options = {}) {
  const headers = new Headers(token.get() ? { authorization: `Bearer ${token.get()}` } : {});
  const response = await fetch(path, { ...options, headers });
  if (response.ok) return response;
  const { error = response.statusText } = await response.json().catch(() => ({}));
  throw new Refusal(response.status, error);
}

/**
 * @param {string} path
 * @param {AbortSignal} [signal]
 * @returns {Promise<any>}
 */
export async function read(path, signal) {
  return (await call(path, { signal })).json();
}

/**
 * Server-sent events whose data is JSON. `EventSource` could send the token only in the URL.
 * @param {string} path
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<{ type: string, data: any }>}
 */
export async function* follow(path, signal) {
  const { body } = await call(path, { signal });
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let [partial, type, data] = ["", "", ""];
  for (let chunk; (chunk = (await reader?.read())?.value) !== undefined;) {
    const lines = chunk.split("\n");
    lines[0] = partial + lines[0];
    partial = lines.pop() ?? "";
    for (const line of lines) {
      if (line.startsWith("event:")) type = line.slice("event:".length).trim();
      else if (line.startsWith("data:")) data += line.slice("data:".length);
      else if (line === "" && data !== "") {
        yield { type, data: JSON.parse(data) };
        data = "";
      }
    }
  }
}

/** @param {unknown} error */
export function causeOf(error) {
  return error instanceof Refusal ? error.message : "The gateway does not answer.";
}
