// Asks the gateway where each kind of client finds a room. For the page and its server alike.

export const DEFAULT_GATEWAY = "ws://127.0.0.1:8787";
export const DEFAULT_ROOM = "editors";

/** The shared text's name: a root type in Yjs, a root container in Loro, a key in Automerge. */
export const TEXT = "text";

/** A gateway answers at once, so this only ends the wait for something that is not one. */
const TIMEOUT_MS = 20_000;

/**
 * @typedef {object} Addresses
 * @property {{ url: string }} yjs The URL ends in the room's name, escaped.
 * @property {{ url: string, room: string }} loro
 * @property {{ url: string, document: string }} automerge
 */

/** Nothing answers at the gateway's address. */
export class NoGateway extends Error {}

/**
 * Throws an error that says what to do, unless the room translates.
 * @param {string} gateway Such as `ws://127.0.0.1:8787`.
 * @param {string} name
 * @returns {Promise<Addresses>}
 */
export async function findRoom(gateway, name) {
  const base = gateway.replace(/^ws/, "http");
  if (!/^https?:\/\//.test(base) || !URL.canParse(base)) {
    throw new Error(`"${gateway}" is not a gateway's address, such as ${DEFAULT_GATEWAY}`);
  }
  const url = new URL(`/api/rooms/${encodeURIComponent(name)}`, base);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => {
    throw new NoGateway(
      `No gateway answers at ${gateway}. Start one with:\ncargo run --release -- serve --bridge '*'`,
    );
  });

  const room = await response.json().catch(() => undefined);
  // A bridged room is there as soon as it is asked for.
  if (room?.bridged === false || (room?.error && response.status === 404)) {
    throw new Error(`The room "${name}" is not bridged. Restart the gateway with --bridge '*'`);
  }
  if (room?.error) throw new Error(`The gateway refuses the room "${name}": ${room.error}`);
  if (!room?.addresses) {
    throw new Error(`${url} answered with status ${response.status}, and not with a syncmux room`);
  }
  if (room.translation.state === "refused") {
    throw new Error(`The gateway does not translate "${name}": ${room.translation.reason}`);
  }
  if (!room.addresses.loro) throw new Error(`The name "${name}" is too long for a Loro room`);
  return room.addresses;
}
