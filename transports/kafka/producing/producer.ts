import {
  JmsError,
  describeDestination,
  toJmsError,
  type Deadline,
  type Destination,
  type LogPosition,
} from '../../../src/transport/toolkit.js';
import type { Link } from '../cluster/link.js';
import type { Topic } from '../cluster/topics.js';
import { produceRequest, type EncodedRecord, type PartitionBatch, type ProducerIdentity } from '../codec/records.js';
import { Refusal, isPassing } from '../errors.js';
import type { Peer } from '../peer.js';
import { Lane, type Author } from './lane.js';
import { Partitioner } from './partitioner.js';
import { Send } from './send.js';

const MAX_REQUEST_BYTES = 8_000_000;
/** Every requester has a topic of its own, so a responder meets ever more. */
const MAX_ROUTES = 10_000;

interface Route {
  readonly destination: Destination;
  readonly partitioner: Partitioner;
  readonly lanes: Lane[];
  /** They wait to learn the partitions. */
  unsorted: Send[];
  isFinding: boolean;
}

/** Gathers sends into batches, with one request on its way to each broker. It follows leaders that move. */
export class Producer {
  readonly #peer: Peer;
  readonly #author: Author;
  readonly #routes = new Map<string, Route>();
  readonly #unsorted = new Set<Route>();
  readonly #active = new Set<Lane>();
  readonly #busyLeaders = new Set<number>();
  #isFlushDue = false;
  #end: JmsError | undefined;

  constructor(peer: Peer, author: Author) {
    this.#peer = peer;
    this.#author = author;
  }

  /** Whether it holds too much about past destinations, and nothing that a successor could overtake. */
  get isSpent(): boolean {
    return this.#routes.size > MAX_ROUTES && this.#active.size + this.#unsorted.size === 0;
  }

  send(destination: Destination, record: EncodedRecord, deadline?: Deadline): Promise<LogPosition> {
    const send = new Send(record, deadline);
    if (this.#end) send.fail(this.#end);
    else {
      const route = this.#routeTo(destination);
      route.unsorted.push(send);
      this.#unsorted.add(route);
      this.#flushSoon();
    }
    return send.result;
  }

  stop(reason: JmsError): void {
    this.#end ??= reason;
    for (const route of this.#unsorted) this.#failUnsorted(route, reason);
    for (const lane of this.#active) lane.failAll(reason);
  }

  #routeTo(destination: Destination): Route {
    let route = this.#routes.get(destination.name);
    route ??= { destination, partitioner: new Partitioner(), lanes: [], unsorted: [], isFinding: false };
    this.#routes.set(destination.name, route);
    return route;
  }

  /** After the callers that a confirmation has woken have sent their next. */
  #flushSoon(): void {
    if (this.#isFlushDue) return;
    this.#isFlushDue = true;
    setImmediate(() => {
      this.#isFlushDue = false;
      this.#flush();
    });
  }

  #flush(): void {
    for (const route of this.#unsorted) {
      const topic = this.#peer.topics.known(route.destination.name);
      if (topic) this.#sort(route, topic);
      else if (!route.isFinding) void this.#find(route);
    }
    const ready = new Map<number, Lane[]>();
    for (const lane of this.#active) {
      if (lane.isBusy) continue;
      if (!lane.prune()) this.#active.delete(lane);
      else if (!this.#busyLeaders.has(lane.leader)) ready.set(lane.leader, [...(ready.get(lane.leader) ?? []), lane]);
    }
    for (const [leader, lanes] of ready) void this.#dispatch(leader, lanes);
  }

  async #find(route: Route): Promise<void> {
    route.isFinding = true;
    try {
      this.#sort(route, await this.#peer.topics.find(route.destination));
      this.#flushSoon();
    } catch (error) {
      this.#failUnsorted(route, asFailure(error));
    }
    route.isFinding = false;
  }

  #sort(route: Route, { leaders }: Topic): void {
    const { destination, partitioner, lanes } = route;
    for (const send of route.unsorted) {
      const partition = partitioner.choose(send.record, leaders);
      const lane = (lanes[partition] ??= new Lane(destination, partition, this.#author));
      lane.leader = leaders[partition] ?? -1;
      lane.add(send);
      this.#active.add(lane);
    }
    partitioner.endRun();
    route.unsorted = [];
    this.#unsorted.delete(route);
  }

  #failUnsorted(route: Route, error: JmsError): void {
    for (const send of route.unsorted.splice(0)) send.fail(error);
    this.#unsorted.delete(route);
  }

  async #dispatch(leader: number, lanes: readonly Lane[]): Promise<void> {
    const { cluster } = this.#peer;
    this.#busyLeaders.add(leader);
    for (const lane of lanes) lane.isBusy = true;
    let setbacks: ReadonlyMap<Lane, unknown>;
    try {
      const identity = await this.#author.prepare(lanes);
      setbacks = await cluster.links.withOwn(cluster.endpointOf(leader), (link) => this.#write(link, lanes, identity));
    } catch (error) {
      setbacks = new Map(lanes.map((lane) => [lane, error]));
    }
    for (const lane of lanes) {
      if (setbacks.has(lane)) void this.#recover(lane, asFailure(setbacks.get(lane)));
      else lane.isBusy = false;
    }
    this.#busyLeaders.delete(leader);
    this.#flushSoon();
  }

  /** Resolves with the lanes that have to try again, and why. */
  async #write(link: Link, lanes: readonly Lane[], identity: ProducerIdentity): Promise<Map<Lane, Refusal>> {
    const batches = [] as PartitionBatch[];
    const setbacks = new Map<Lane, Refusal>();
    let size = 0;
    for (const lane of lanes) {
      const batch = size < MAX_REQUEST_BYTES ? lane.depart(identity) : undefined;
      if (batch === undefined) continue;
      batches.push(batch);
      size += batch.bytes.length;
      // Those that found no room are first next time.
      this.#active.delete(lane);
      this.#active.add(lane);
    }
    if (batches.length === 0) return setbacks;
    const request = produceRequest(batches, this.#author.transactionalId, this.#peer.settings.heartbeat);
    const { responses } = await link.produce(request);
    if (this.#end) return setbacks;
    for (const { name, partitionResponses } of responses) {
      for (const { index, errorCode, errorMessage, baseOffset } of partitionResponses) {
        const lane = this.#routes.get(name)?.lanes[index] as Lane;
        const refusal = errorCode && new Refusal(errorCode, errorMessage, refusedFor(lane));
        if (!refusal) lane.confirm(Number(baseOffset));
        else if (refusal.isPassing && refusal.id !== 'CORRUPT_MESSAGE') setbacks.set(lane, refusal);
        else lane.refuse(refusal);
        if (refusal && refusal.code === 'NOT_FOUND') lane.noteUnwritten();
      }
    }
    return setbacks;
  }

  /** It goes on for as long as a send waits. */
  async #recover(lane: Lane, error: JmsError): Promise<void> {
    const { cluster, topics } = this.#peer;
    lane.obstacle = error;
    try {
      if (!isPassing(error)) throw error;
      await cluster.recover(error, ++lane.failures);
      const leader = (await topics.find(lane.destination)).leaders[lane.partition];
      if (leader === undefined) throw new JmsError('NOT_FOUND', `${refusedFor(lane)}: its partition has been deleted.`);
      lane.leader = leader;
    } catch (failure) {
      lane.failAll(asFailure(failure));
    }
    lane.isBusy = false;
    this.#flushSoon();
  }
}

const refusedFor = ({ destination }: Lane) => `Kafka refused a message for the ${describeDestination(destination)}`;

const asFailure = (error: unknown) => toJmsError(error, 'BROKER_REFUSED', 'Sending failed');
