import type { Socket } from 'node:net';
import {
  Deferred,
  JmsError,
  closedError,
  corkForTick,
  describeEndpoint,
  ignore,
  invalidArgument,
  openSocket,
  otherProtocolIn,
  printable,
  reasonOf,
  silenceAdvice,
  type Deadline,
  type Endpoint,
  type LoginOptions,
} from '../../src/transport/toolkit.js';
import { dialectOf } from './dialects/detect.js';
import type { Dialect } from './dialects/dialect.js';
import { generic } from './dialects/generic.js';
import { brokerError, oversizeError, strayReceiptId } from './errors.js';
import { FrameReader, encodeFrame, type Body, type Frame, type Headers } from './frames.js';
import { startHeartbeat } from './heartbeat.js';

export interface WireSettings extends Endpoint {
  readonly heartbeat: number;
}

/** A frame that waits for its receipt. */
interface Request {
  readonly what: string;
  readonly size: number;
  readonly answer: Deferred;
}

/** One TCP connection that speaks STOMP 1.2. */
export class Wire {
  dialect: Dialect = generic;
  /** The broker's name for this connection. */
  session = '';
  /** Why it has ended, once it has. */
  reason: JmsError | undefined;
  /** The receivers of MESSAGE frames, by subscription. A frame for any other is one that the broker has taken back. */
  readonly receivers = new Map<string, (frame: Frame) => void>();
  readonly #socket: Socket;
  readonly #settings: WireSettings;
  readonly #reader = new FrameReader((frame) => this.#onFrame(frame));
  readonly #connected = new Deferred();
  readonly #endWatchers = new Set<(reason: JmsError) => void>();
  readonly #receipts = new Map<string, Request>();
  #isConnected = false;
  #greeting = '';
  #lastReceipt = 0;

  static async open(settings: WireSettings, login: LoginOptions, deadline: Deadline): Promise<Wire> {
    const { username, password, clientId } = login;
    if (/[\r\n]/.test(`${username ?? ''}${password ?? ''}`)) {
      throw invalidArgument('STOMP cannot carry a line break in a user name or password.');
    }
    const wire = new Wire(await openSocket(settings, login, deadline), settings);
    wire.post('CONNECT', [
      ['accept-version', '1.2'],
      ['host', settings.host],
      ['heart-beat', `${settings.heartbeat},${settings.heartbeat}`],
      ['login', username],
      ['passcode', username === undefined ? undefined : (password ?? '')],
      ['client-id', clientId],
    ]);
    const stopWatching = deadline.watch((error) => wire.cut(error));
    await wire.#connected.promise.finally(stopWatching);
    return wire;
  }

  private constructor(socket: Socket, settings: WireSettings) {
    this.#socket = socket;
    this.#settings = settings;
    socket.on('error', (cause) => this.#lose(cause)).on('close', () => this.#lose());
    socket.on('data', (chunk: Buffer) => {
      if (!this.#isConnected && this.#greeting.length < 32) this.#greeting += chunk.toString('latin1', 0, 32);
      try {
        if (!this.#isConnected && otherProtocolIn(this.#greeting, '') !== undefined) this.#lose();
        else this.#reader.feed(chunk);
        if (this.dialect.quirks.isClassic) this.#nudge();
      } catch (error) {
        this.#lose(error);
      }
    });
  }

  /** Calls `watcher` when it ends, or at once if it has. Returns the way to stop watching. */
  whenEnded(watcher: (reason: JmsError) => void): () => void {
    if (this.reason) watcher(this.reason);
    else this.#endWatchers.add(watcher);
    return () => void this.#endWatchers.delete(watcher);
  }

  /** The frames of one tick leave in one write. Returns the size of this one. */
  post(command: string, headers: Headers, body?: Body): number {
    if (this.reason) throw this.reason;
    corkForTick(this.#socket);
    const frame = encodeFrame(command, headers, body);
    this.#socket.write(frame);
    return frame.length;
  }

  /** Writes at once, and resolves with the receipt. `what` begins the text of a refusal. */
  async request(what: string, command: string, headers: Headers, body?: Body): Promise<void> {
    const id = String(++this.#lastReceipt);
    const answer = new Deferred();
    const size = this.post(command, [['receipt', id], ...headers], body);
    this.#receipts.set(id, { what, size, answer });
    return answer.promise;
  }

  /** Asks the broker for a receipt, and nothing else. */
  async roundTrip(): Promise<void> {
    const what = 'The broker did not answer';
    // HornetQ keeps a session for every transaction, but an error does it no harm.
    if (this.dialect.quirks.isHornetq) {
      return this.request(what, 'ACK', [['id', 0]]).catch((error: unknown) => {
        if (error === this.reason) throw error;
      });
    }
    const headers: Headers = [['transaction', `idle-${this.session}`]];
    await Promise.all([this.request(what, 'BEGIN', headers), this.request(what, 'ABORT', headers)]);
  }

  /** Resolves when the broker has seen every earlier frame, or the deadline has passed. */
  async close(deadline: Deadline): Promise<void> {
    const disconnecting = this.request('Disconnecting', 'DISCONNECT', []);
    await deadline.race(disconnecting).catch(ignore);
    this.cut(closedError('connection'));
  }

  cut(reason: JmsError): void {
    if (this.reason) return;
    this.reason = reason;
    this.#socket.destroy();
    this.#connected.reject(reason);
    for (const { answer } of this.#receipts.values()) answer.reject(reason);
    for (const watcher of this.#endWatchers) watcher(reason);
  }

  /** Classic leaves Nagle's algorithm on, so its next frame would wait 40 ms for TCP to acknowledge the last. */
  #nudge(): void {
    const isAwaiting = this.receivers.size + this.#receipts.size > 0;
    if (isAwaiting && !this.reason && this.#socket.writableLength === 0) this.#socket.write('\n');
  }

  #lose(cause?: unknown): void {
    const where = describeEndpoint(this.#settings);
    const detail = cause === undefined ? '' : ` (${printable(reasonOf(cause).trim())})`;
    if (this.#isConnected)
      return this.cut(new JmsError('CONNECTION_LOST', `The connection to ${where} was lost${detail}.`));
    const advice =
      otherProtocolIn(this.#greeting, 'stomp+ssl://') ?? silenceAdvice(this.#settings, 'STOMP', 'stomp+ssl://');
    this.cut(new JmsError('CONNECTION_FAILED', `Could not connect to ${where}${detail}. ${advice}`));
  }

  #onFrame(frame: Frame): void {
    if (this.reason) return;
    const { command, headers } = frame;
    if (command === 'MESSAGE') return this.receivers.get(headers.get('subscription') ?? '')?.(frame);
    if (command === 'CONNECTED' && !this.#isConnected) return this.#onConnected(headers);
    const id = headers.get('receipt-id') ?? (this.dialect.quirks.isHornetq ? strayReceiptId(frame) : undefined) ?? '';
    const asked = this.#receipts.get(id);
    this.#receipts.delete(id);
    if (command === 'RECEIPT') asked?.answer.resolve();
    if (command !== 'ERROR') return;
    asked?.answer.reject(brokerError(asked.what, frame, 'BROKER_REFUSED'));
    const where = describeEndpoint(this.#settings);
    if (!this.#isConnected)
      return this.cut(brokerError(`The broker at ${where} refused the login`, frame, 'CONNECTION_FAILED'));
    // An error that answers nothing may be about any subscription, so none of them can be trusted.
    if (asked !== undefined && !this.dialect.quirks.disconnectsOnError) return;
    const oversize = oversizeError(frame);
    if (oversize) this.#muchTheLargest()?.answer.reject(oversize);
    const { message } = brokerError(`The broker at ${where} ended the connection`, frame, 'CONNECTION_LOST');
    this.cut(new JmsError('CONNECTION_LOST', message));
  }

  /** The request that is surely past a limit on size, if any is. */
  #muchTheLargest(): Request | undefined {
    const [largest, next] = [...this.#receipts.values()].sort((a, b) => b.size - a.size);
    return largest && largest.size > 2 * (next?.size ?? 0) ? largest : undefined;
  }

  #onConnected(headers: Frame['headers']): void {
    if (headers.get('version') !== '1.2') return this.#lose('it does not offer STOMP 1.2');
    this.#isConnected = true;
    this.dialect = dialectOf(headers.get('server') ?? '');
    this.session = headers.get('session') ?? '';
    this.#reader.framing = this.dialect.framing;
    const onSilence = () => this.#lose('no heartbeat came');
    this.whenEnded(startHeartbeat(this.#socket, this.#settings.heartbeat, headers.get('heart-beat') ?? '', onSilence));
    this.#connected.resolve();
  }
}
