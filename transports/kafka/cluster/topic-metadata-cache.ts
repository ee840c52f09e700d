import {
  isDate,
  JmsError,
  describeDestination,
  hasCode,
  ignoreError,
  invalidArgument,
  mayCreate,
  notFound,
  quote,
  sleep,
  type Destination,
  type Provision,
  type StartPosition,
} from '../../../src/transport/toolkit.js';
import { KafkaProtocolError, ignoring, isProtocolError, isRetriableUnlessNotFound } from '../errors.js';
import type { ApiName, Request } from '../protocol/apis.js';
import { NO_UUID } from '../protocol/schema.js';
import type { Cluster } from './cluster.js';
import type { ListenedTopics } from './listened-topics.js';
import { TopicFingerprint, type ListedOffsets } from './topic-fingerprint.js';

/** How long metadata is cached, and so how long it can take to notice that a topic has more partitions. */
export const METADATA_MAX_AGE = 10_000;
/**
 * A broker may learn of a new topic later than the client that created it, so a missing topic is looked up again after
 * this delay.
 */
const METADATA_PROPAGATION_MS = 200;
const TIMESTAMPS = { start: -2, end: -1 };
const BROKER_DEFAULT = -1;
/** An older broker has to be told the replication factor of a new topic. */
const USUAL_REPLICAS = 3;
/**
 * Retention is one day, because replies are useful only briefly and a killed process leaves its temporary topics
 * behind.
 */
const TEMPORARY_CONFIGS = [{ name: 'retention.ms', value: '86400000' }];

export const USE_NAMED_QUEUE = "Use a named queue; for requests, set the option 'replyQueue'.";

export interface TopicMetadata {
  readonly name: string;
  /** `NO_UUID` on a broker that has no topic ids. */
  readonly id: string;
  readonly clusterId: string | null;
  /** Stands in for the id on a broker that has none. `refresh()` passes it on. */
  readonly fingerprint: TopicFingerprint | undefined;
  /** The node id of each partition's leader, or -1 while it has none. */
  readonly leaders: readonly number[];
  /** The epoch of each partition's leader, which rises with every election. It is -1 on a broker that has no epochs. */
  readonly leaderEpochs: readonly number[];
}

export function checkName(destination: Destination): void {
  if (/^(?!\.\.?$)[\w.-]{1,249}$/.test(destination.name)) return;
  const rule = "On Kafka a name has up to 249 ASCII letters, digits, '.', '_' and '-'";
  throw invalidArgument(`${rule}, unlike the name of the ${describeDestination(destination)}.`);
}

function creationForbidden(name: string, temporary: boolean | undefined, cause: unknown): JmsError {
  const problem = `Kafka refused to create the topic ${quote(name)} with TOPIC_AUTHORIZATION_FAILED.`;
  const advice = temporary ? USE_NAMED_QUEUE : 'Have it created, or give the user the right Create on it.';
  return new JmsError('NOT_AUTHORIZED', `${problem} ${advice}`, { cause });
}

/** Finds, creates and deletes topics, and caches the leaders of their partitions. */
export class TopicMetadataCache {
  readonly #cluster: Cluster;
  readonly #provision: Provision;
  readonly #cache = new Map<string, TopicMetadata>();
  readonly #pendingFinds = new Map<string, Promise<TopicMetadata>>();
  readonly #listened: ListenedTopics;
  #expiresAt = 0;

  constructor(cluster: Cluster, provision: Provision, listened: ListenedTopics) {
    this.#listened = listened;
    this.#provision = provision;
    this.#cluster = cluster;
  }

  cached(name: string): TopicMetadata | undefined {
    if (performance.now() > this.#expiresAt) this.#cache.clear();
    return this.#cache.get(name);
  }

  /** Whether using the destination creates its topic. Both `autoCreate` and `provision` have to allow that, and no running listener may have had the topic. */
  mayCreate(destination: Destination): boolean {
    if (this.#listened.wasFound(destination.name, this.#cluster.id)) return false;
    return this.#cluster.settings.autoCreate && !destination.temporary && mayCreate(this.#provision, destination);
  }

  /** Fetches a topic's metadata. A missing topic is created if `createsMissing`, and gives `NOT_FOUND` otherwise. */
  find(destination: Destination, createsMissing = this.mayCreate(destination)): Promise<TopicMetadata> {
    const key = `${createsMissing} ${destination.name}`;
    const finding =
      this.#pendingFinds.get(key) ??
      this.#find(destination, createsMissing).finally(() => this.#pendingFinds.delete(key));
    this.#pendingFinds.set(key, finding);
    return finding;
  }

  /** Fetches a topic's metadata. Resolves to undefined if the topic does not exist. */
  lookUp(name: string): Promise<TopicMetadata | undefined> {
    return this.#cluster.retry(async () => {
      const [found] = (await this.#cluster.fetchMetadata([name])).topics;
      this.#cache.delete(name);
      const error =
        found?.errorCode && new KafkaProtocolError(found.errorCode, null, `Kafka refused the topic ${quote(name)}`);
      if (found === undefined || isProtocolError(error, 'UNKNOWN_TOPIC_OR_PARTITION')) return undefined;
      if (error) throw error;
      const leaders: number[] = [];
      for (const { partitionIndex, leaderId } of found.partitions) leaders[partitionIndex] = leaderId;
      const leaderEpochs: number[] = [];
      for (const { partitionIndex, leaderEpoch } of found.partitions) leaderEpochs[partitionIndex] = leaderEpoch;
      if (this.#cache.size === 0) this.#expiresAt = performance.now() + METADATA_MAX_AGE;
      const fingerprint = found.topicId === NO_UUID ? new TopicFingerprint() : undefined;
      const topic = { name, id: found.topicId, clusterId: this.#cluster.id, fingerprint, leaders, leaderEpochs };
      this.#listened.markFound(name, topic.clusterId);
      this.#cache.set(name, topic);
      return topic;
    });
  }

  /** Fails with `NOT_FOUND` if the topic has been deleted, even if a new topic has the same name. */
  async refresh(known: TopicMetadata): Promise<TopicMetadata> {
    const { name, fingerprint } = known;
    const topic = (await this.lookUp(name)) ?? (await this.#lookUpAfterDelay(name));
    if (topic && !(await this.isRecreated(known, topic))) return { ...topic, fingerprint };
    if (fingerprint) fingerprint.isDeleted = true;
    throw new JmsError('NOT_FOUND', `The topic ${quote(name)} has been deleted.`);
  }

  /** Whether `current` is another topic than the one that had its name before. */
  async isRecreated({ id, fingerprint }: TopicMetadata, current: TopicMetadata): Promise<boolean> {
    if (fingerprint === undefined) return current.id !== id && current.id !== NO_UUID;
    if (!fingerprint.isDeleted) await this.#updateFingerprint(current, fingerprint);
    return fingerprint.isDeleted;
  }

  /** A partition that was empty gets its fingerprint as soon as it has been read, because only then can a record be skipped. */
  noteRead(topic: TopicMetadata, positions: ReadonlyMap<number, { readonly offset: number }>): void {
    const { fingerprint } = topic;
    if (fingerprint === undefined) return;
    const before = fingerprint.sampled.size;
    for (const [partition, { offset }] of positions) if (offset > 0) fingerprint.sampled.add(partition);
    if (fingerprint.sampled.size > before) void this.#updateFingerprint(topic, fingerprint);
  }

  async create({ name, temporary }: Destination, configs: typeof TEMPORARY_CONFIGS = []): Promise<TopicMetadata> {
    const { settings, versions, brokers } = this.#cluster;
    const hasDefaults = versions.has('CreateTopics', 4);
    const { partitions = hasDefaults ? BROKER_DEFAULT : 1, requestTimeout: timeoutMs } = settings;
    const isTuned = temporary && this.#provision === 'auto';
    const wanted = {
      name,
      numPartitions: isTuned ? 1 : partitions,
      replicationFactor: hasDefaults ? BROKER_DEFAULT : Math.min(brokers.length, USUAL_REPLICAS),
      configs: isTuned ? TEMPORARY_CONFIGS : configs,
    };
    await this.#askController('CreateTopics', { topics: [wanted], timeoutMs })
      .catch(ignoring('TOPIC_ALREADY_EXISTS'))
      .catch((error: unknown) => {
        throw isProtocolError(error, 'TOPIC_AUTHORIZATION_FAILED') ? creationForbidden(name, temporary, error) : error;
      });
    const shouldRetry = (error: unknown) => hasCode(error, 'NOT_FOUND');
    return this.#cluster.retry(async () => (await this.lookUp(name)) ?? notFound(`topic ${quote(name)}`), {
      shouldRetry,
    });
  }

  async delete(name: string): Promise<void> {
    await this.#askController('DeleteTopics', { topicNames: [name], timeoutMs: this.#cluster.settings.requestTimeout });
    this.#cache.delete(name);
  }

  /**
   * Lists the log start offset of each partition, its last stable offset, where committed records end, or its first
   * offset from a date on. A partition without a record from that date on is left out.
   */
  async offsets(topic: TopicMetadata, which: StartPosition, partitions = [...topic.leaders.keys()]) {
    const listed = await this.offsetsWithEpochs(topic, which, partitions);
    return new Map(Array.from(listed, ([partition, { offset }]) => [partition, offset]));
  }

  /** Like `offsets`, with the leader epoch of each, which reveals a later truncation before that offset. */
  offsetsWithEpochs(topic: TopicMetadata, which: StartPosition, partitions: readonly number[]) {
    let isRetry = false;
    return this.#cluster.retry(async () => {
      const current = isRetry ? await this.refresh(topic) : topic;
      isRetry = true;
      const listed = (await Promise.all(this.#listOffsets(current, which, partitions))).flat();
      return new Map(listed.filter(({ offset }) => offset >= 0).map((each) => [each.partitionIndex, each]));
    });
  }

  /** Asks each leader once, and leaves out the partitions that fail, so that none of them holds up the others. */
  async availableOffsets(
    topic: TopicMetadata,
    which: StartPosition,
    partitions: readonly number[],
  ): Promise<ListedOffsets> {
    const requests = this.#listOffsets(topic, which, partitions, { returnsErrorCodes: true });
    const listed = await Promise.all(requests.map((request) => request.catch(ignoreError('listing offsets'))));
    const answered = listed.flatMap((each) => each ?? []).filter(({ errorCode }) => errorCode === 0);
    return new Map(answered.map((each) => [each.partitionIndex, each]));
  }

  /** Sends one request to each leader. */
  #listOffsets({ name, leaders }: TopicMetadata, which: StartPosition, partitions: readonly number[], options = {}) {
    // A negative timestamp would stand for one of the log's ends.
    const timestamp = isDate(which) ? Math.max(0, which.getTime()) : TIMESTAMPS[which];
    const askLeader = async (leader: number | undefined) => {
      const led = partitions
        .filter((partition) => leaders[partition] === leader)
        .map((partitionIndex) => ({ partitionIndex, timestamp }));
      const to = this.#cluster.endpointOf(leader ?? -1);
      const request = { topics: [{ name, partitions: led }] };
      return (await this.#cluster.request('ListOffsets', request, { to, ...options })).topics[0]?.partitions ?? [];
    };
    return Array.from(new Set(partitions.map((partition) => leaders[partition])), askLeader);
  }

  #updateFingerprint(topic: TopicMetadata, fingerprint: TopicFingerprint): Promise<void> {
    return fingerprint.update(
      () => this.availableOffsets(topic, new Date(0), [...topic.leaders.keys()]),
      (partitions) => this.availableOffsets(topic, 'start', partitions),
    );
  }

  async #askController<Name extends ApiName>(name: Name, request: Request<Name>): Promise<void> {
    const cluster = this.#cluster;
    const ask = () =>
      cluster.request(name, request, { to: cluster.controller }).catch(async (error: unknown) => {
        if (isProtocolError(error, 'NOT_CONTROLLER')) await cluster.fetchMetadata([]);
        throw error;
      });
    await cluster.retry(ask, { shouldRetry: isRetriableUnlessNotFound });
  }

  async #find(destination: Destination, createsMissing: boolean): Promise<TopicMetadata> {
    const { name } = destination;
    const found = await this.lookUp(name);
    if (found) return found;
    if (createsMissing) return this.create(destination);
    const late = await this.#lookUpAfterDelay(name);
    if (late) return late;
    const advice = this.#listened.wasFound(name, this.#cluster.id)
      ? 'It was deleted while a listener used it, so this client waits for it. Have the Kafka topic created again.'
      : 'Check the name, or have a Kafka topic of that name created.';
    const problem = `There is no ${describeDestination(destination)}.`;
    throw new JmsError('NOT_FOUND', destination.temporary ? problem : `${problem} ${advice}`);
  }

  async #lookUpAfterDelay(name: string): Promise<TopicMetadata | undefined> {
    await sleep(METADATA_PROPAGATION_MS, this.#cluster.ended);
    return this.lookUp(name);
  }
}
