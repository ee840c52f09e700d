import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import {
  ConnectionFactory,
  createJms,
  type Capabilities,
  type Connection,
  type ConnectionFactoryOptions,
  type Destination,
  type Jms,
  type Message,
  type CallOptions,
  type MessageConsumer,
  type ReceivedMessage,
  type Session,
  type SessionOptions,
} from '../../index.js';
import { noop } from '../../support/errors.js';
import type { TransportTraits } from './api.js';
import { assertEqual } from './assertions.js';

export type Traits = Required<TransportTraits>;

export interface Scenario {
  readonly name: string;
  /** The features and traits that the scenario needs. If one is missing, it has to fail with an unsupported feature. */
  readonly needs: readonly (keyof Capabilities | ((traits: Traits) => boolean))[];
  readonly run: (fixture: Fixture) => Promise<void>;
}

export const scenario = (name: string, run: Scenario['run']): Scenario => ({ name, needs: [], run });
export const scenarioNeeding = (needs: Scenario['needs'], name: string, run: Scenario['run']): Scenario => ({
  name,
  needs,
  run,
});

/** A timeout that is long enough for a message that is on its way. A case that passes never reaches it. */
export const LONG_WAIT = { timeout: 20_000 };
/** A timeout for showing that no message arrives. */
export const SHORT_WAIT = { timeout: 200 };

export const unique = (): string => `test.${randomUUID()}`;
export const range = (count: number): number[] => Array.from({ length: count }, (_, index) => index);
export const ascending = (numbers: readonly number[]): number[] => numbers.toSorted((a, b) => a - b);
export const bodies = (messages: readonly Message[]): unknown[] => messages.map(({ body }) => body.value);

async function take(receive: () => Promise<ReceivedMessage | undefined>, count: number): Promise<ReceivedMessage[]> {
  const messages: ReceivedMessage[] = [];
  while (messages.length < count) {
    messages.push((await receive()) ?? assert.fail(`Only ${messages.length} of ${count} messages came.`));
  }
  return messages;
}

export const takeWith = (consumer: MessageConsumer, count: number) => take(() => consumer.receive(LONG_WAIT), count);
export const nextWith = async (consumer: MessageConsumer) => (await takeWith(consumer, 1))[0] as ReceivedMessage;

type Login = Pick<ConnectionFactoryOptions, 'clientId'>;

/** Gives one case access to the broker. The clients and connections that it creates are closed when the case ends. */
export class Fixture {
  readonly traits: Traits;
  readonly burst: number;
  readonly capabilities: Capabilities;
  readonly #target: ConnectionFactoryOptions;
  readonly #opened: { close(options: CallOptions): Promise<void> }[] = [];
  #helperClient: Jms | undefined;

  constructor(target: ConnectionFactoryOptions, capabilities: Capabilities, traits: Traits, burst: number) {
    this.#target = target;
    this.capabilities = capabilities;
    this.traits = traits;
    this.burst = burst;
  }

  /** The template of a client that has a connection of its own, for filling and emptying queues. */
  get template(): Jms['template'] {
    this.#helperClient ??= this.client();
    return this.#helperClient.template;
  }

  client(login?: Login): Jms {
    return this.#closeLater(createJms({ ...this.#target, ...login, logger: { warn: noop, error: noop } }));
  }

  async connect(login?: Login): Promise<Connection> {
    return this.#closeLater(await new ConnectionFactory({ ...this.#target, ...login }).createConnection());
  }

  async session(options?: SessionOptions, login?: Login): Promise<Session> {
    return (await this.connect(login)).createSession(options);
  }

  async sendAll(destination: Destination | string, payloads: readonly unknown[]): Promise<void> {
    for (const payload of payloads) await this.template.convertAndSend(destination, payload);
  }

  /** Resolves with the name of a new queue that holds the payloads. */
  async queueWith(payloads: readonly unknown[]): Promise<string> {
    const name = unique();
    await this.sendAll(name, payloads);
    return name;
  }

  take(queue: string, count: number): Promise<ReceivedMessage[]> {
    return take(() => this.template.receive(queue, LONG_WAIT), count);
  }

  async next(queue: string): Promise<ReceivedMessage> {
    return (await this.take(queue, 1))[0] as ReceivedMessage;
  }

  async expectEmpty(queue: string): Promise<void> {
    assertEqual(await this.template.receive(queue, SHORT_WAIT), undefined);
  }

  async close(): Promise<void> {
    for (const opened of this.#opened.toReversed()) await opened.close({ timeout: 2_000 });
  }

  #closeLater<T extends { close(options: CallOptions): Promise<void> }>(opened: T): T {
    this.#opened.push(opened);
    return opened;
  }
}
