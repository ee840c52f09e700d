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
import { ignore } from '../../support/errors.js';
import type { TransportTraits } from './api.js';
import { same } from './checks.js';

export type Traits = Required<TransportTraits>;

export interface Scenario {
  readonly name: string;
  /** Without one of these, it has to end in a refusal. */
  readonly needs: readonly (keyof Capabilities | ((traits: Traits) => boolean))[];
  readonly play: (subject: Subject) => Promise<void>;
}

export const scenario = (name: string, play: Scenario['play']): Scenario => ({ name, needs: [], play });
export const given = (needs: Scenario['needs'], name: string, play: Scenario['play']): Scenario => ({
  name,
  needs,
  play,
});

/** Long enough for a message that is on its way; a case that passes never waits it out. */
export const PATIENT = { timeout: 20_000 };
/** For showing that nothing comes. */
export const BRIEF = { timeout: 200 };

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

export const takeWith = (consumer: MessageConsumer, count: number) => take(() => consumer.receive(PATIENT), count);
export const nextWith = async (consumer: MessageConsumer) => (await takeWith(consumer, 1))[0] as ReceivedMessage;

type Login = Pick<ConnectionFactoryOptions, 'clientId'>;

/** The broker as one case sees it. What it hands out is closed when the case ends. */
export class Subject {
  readonly traits: Traits;
  readonly burst: number;
  readonly capabilities: Capabilities;
  readonly #target: ConnectionFactoryOptions;
  readonly #opened: { close(options: CallOptions): Promise<void> }[] = [];
  #bystander: Jms | undefined;

  constructor(target: ConnectionFactoryOptions, capabilities: Capabilities, traits: Traits, burst: number) {
    this.#target = target;
    this.capabilities = capabilities;
    this.traits = traits;
    this.burst = burst;
  }

  /** That of a client with a connection of its own, for filling and emptying queues. */
  get template(): Jms['template'] {
    return (this.#bystander ??= this.client()).template;
  }

  client(login?: Login): Jms {
    return this.#keep(createJms({ ...this.#target, ...login, logger: { warn: ignore, error: ignore } }));
  }

  async connect(login?: Login): Promise<Connection> {
    return this.#keep(await new ConnectionFactory({ ...this.#target, ...login }).createConnection());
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
    return take(() => this.template.receive(queue, PATIENT), count);
  }

  async next(queue: string): Promise<ReceivedMessage> {
    return (await this.take(queue, 1))[0] as ReceivedMessage;
  }

  async expectEmpty(queue: string): Promise<void> {
    same(await this.template.receive(queue, BRIEF), undefined);
  }

  async close(): Promise<void> {
    for (const opened of this.#opened.toReversed()) await opened.close({ timeout: 2_000 });
  }

  #keep<T extends { close(options: CallOptions): Promise<void> }>(opened: T): T {
    this.#opened.push(opened);
    return opened;
  }
}
