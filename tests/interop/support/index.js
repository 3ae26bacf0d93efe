// Everything that a test needs, from one import.

import { AutomergePeer } from "./automerge.js";
import { LoroPeer } from "./loro.js";
import { YjsPeer } from "./yjs.js";

export { joinPresence, openEditor } from "./atomic-live.js";
export { AtomicPeer, property, PUBLIC_AGENT } from "./atomic-peer.js";
export { namesOf } from "./atomic-traffic.js";
export { AutomergePeer, automergeRepo } from "./automerge.js";
export { Gateway, startGateway } from "./gateway.js";
export { LoroPeer, loroClient } from "./loro.js";
export { converged } from "./peer.js";
export { BINARY, Child } from "./process.js";
export { QUIC_TRANSPORTS, QuicSocket } from "./quic.js";
export { noise, seededRandom } from "./random.js";
export { RawSocket } from "./raw-socket.js";
export { defer, tempDir } from "./scope.js";
export { SiltPeer } from "./silt.js";
export { QuicSiltPeer } from "./silt-quic.js";
export { DAY_SECONDS, hashOf, makeCertificate, pemFiles, startTlsGateway, trust } from "./tls.js";
export { tunnel } from "./tunnel.js";
export { until, within } from "./wait.js";
export { YjsPeer } from "./yjs.js";

/** The published clients. A scenario that loops over these runs on every protocol. */
export const CLIENTS = [LoroPeer, AutomergePeer, YjsPeer];
