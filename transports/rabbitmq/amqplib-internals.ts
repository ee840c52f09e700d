// This file holds every use of amqplib beyond its public API, and is the reason why amqplib's version is pinned.
import type { Duplex } from 'node:stream';
import type { Channel, ChannelModel, MessageProperties } from 'amqplib';
import { invalidArgument, uninstrumented } from '../../src/transport/toolkit.js';
import { HEADER_FRAME, publishFrames, type BasicProperties, type Publish } from './publish-frames.js';

const TX_METHODS = { select: 5_898_250, commit: 5_898_260, rollback: 5_898_270 };

/** amqplib has no transactions, but can call any method by its id. The id of a reply is the method's id plus one. */
export async function tx(channel: Channel, method: keyof typeof TX_METHODS): Promise<void> {
  const { rpc } = channel as unknown as { rpc: (id: number, fields: object, reply: number) => Promise<unknown> };
  await rpc.call(channel, TX_METHODS[method], {}, TX_METHODS[method] + 1);
}

/** amqplib's own `consume`, without the span that OpenTelemetry's instrumentation would add to each message. */
export function consume(
  channel: Channel,
  ...parameters: Parameters<Channel['consume']>
): ReturnType<Channel['consume']> {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- It is called on the channel.
  return uninstrumented(channel.consume).apply(channel, parameters);
}

const BASIC_CANCEL = 3_932_190;

interface ConsumingChannel {
  sendImmediately(method: number, fields: object): void;
  unregisterConsumer(tag: string): void;
}

/** The consumers that were cancelled without an answer. amqplib fails on a frame for a consumer that it has forgotten. */
const unansweredCancels = new WeakMap<Channel, string[]>();

/** amqplib's `cancel` always waits for the answer, and queues behind other calls. */
export function cancelWithoutAnswer(channel: Channel, consumerTag: string): void {
  (channel as unknown as ConsumingChannel).sendImmediately(BASIC_CANCEL, { consumerTag, nowait: true });
  unansweredCancels.set(channel, [...(unansweredCancels.get(channel) ?? []), consumerTag]);
}

/** Makes a call, whose answer shows that the broker has seen the earlier cancels, and then forgets their consumers. */
export async function forgettingCancelled(channel: Channel, call: () => Promise<unknown>): Promise<void> {
  const tags = unansweredCancels.get(channel) ?? [];
  unansweredCancels.delete(channel);
  await call();
  for (const tag of tags) (channel as unknown as ConsumingChannel).unregisterConsumer(tag);
}

interface RawConnection {
  readonly channels: ({ readonly buffer: Duplex } | null)[];
  readonly freeChannels: { set(channel: number): void; clear(channel: number): void };
  readonly frameMax: number;
  readonly muxer: { _readIncoming(): void };
  readonly unparsed: { readonly bytes: Buffer };
  readonly stream: Duplex;
  sentSinceLastCheck: boolean;
  recvFrame(): { fields?: { headers?: object } } | false;
  releaseChannel(channel: number): void;
  onSocketError(error: Error): void;
}

/** amqplib encodes no header table of over 64 KiB, and the other fields take less than 4 KiB. */
const LARGEST_HEADER_FRAME = 68 * 1_024;

interface RawChannel {
  readonly ch: number;
  readonly connection: RawConnection;
  sendMessage(route: object, properties: BasicProperties, content: Buffer): void;
  pushConfirmCallback(onConfirm: (error: unknown) => void): void;
}

/**
 * Replaces amqplib's `publish`, which makes a new prototype of each message's headers and so costs more than encoding
 * them.
 */
export function publish(channel: Channel, message: Publish, onConfirm: ((error: unknown) => void) | undefined): void {
  const raw = channel as unknown as RawChannel;
  const { ch, connection } = raw;
  // amqplib gives a channel or connection that is closing a `sendMessage` of its own, which throws.
  const isOpen = !Object.hasOwn(raw, 'sendMessage') && !Object.hasOwn(connection, 'sendMessage');
  const frames = isOpen ? publishFrames(ch, message) : undefined;
  if (frames !== undefined) {
    connection.channels[ch]?.buffer.write(frames);
    connection.sentSinceLastCheck = true;
  } else if (isOpen && connection.frameMax < LARGEST_HEADER_FRAME) sendWithinFrameMax(raw, message);
  else raw.sendMessage(message, message.properties, message.content);
  if (onConfirm) raw.pushConfirmCallback(onConfirm);
}

/**
 * Refuses a message whose properties exceed `frame_max`. Only a body can be split across frames. amqplib would send the
 * oversized frame, and the broker would then close the connection.
 */
function sendWithinFrameMax(raw: RawChannel, message: Publish): void {
  const { channels, frameMax } = raw.connection;
  const slot = channels[raw.ch] as { buffer: Pick<Duplex, 'write'> };
  const frames = [] as Buffer[];
  const { buffer } = slot;
  slot.buffer = { write: (frame: Buffer) => frames.push(frame) > 0 };
  try {
    raw.sendMessage(message, message.properties, message.content);
  } finally {
    slot.buffer = buffer;
  }
  if (frames.some(({ length }) => length > frameMax)) {
    throw invalidArgument(`The message's headers and properties exceed the broker's frame_max of ${frameMax} bytes.`);
  }
  for (const frame of frames) buffer.write(frame);
}

/** A header as it was on the wire: the letter of its AMQP type, and its exact value if it is a long. */
export interface RawHeader {
  readonly tag: string;
  readonly long?: bigint;
}

/** The property flags follow the frame header, the class id, the weight and the size of the body. */
const FLAGS_OFFSET = 19;
const WIDTHS: Readonly<Record<string, number>> = {
  ...{ V: 0, t: 1, b: 1, B: 1, s: 2, u: 2, I: 4, i: 4, f: 4, D: 5 },
  ...{ l: 8, L: 8, d: 8, T: 8 },
};

const framesByProperties = new WeakMap<object, Buffer>();

const NO_HEADERS: ReadonlyMap<string, RawHeader> = new Map();

const isAllText = (headers: object) => Object.values(headers).every((value) => typeof value === 'string');

export function patchConnection(model: ChannelModel): void {
  const connection = model.connection as unknown as RawConnection;
  // A socket that is destroyed without an error would leave amqplib's calls and timers waiting.
  connection.stream.on('close', () => connection.onSocketError(new Error('the socket was closed')));

  // amqplib makes a system call for each frame. Corking the socket joins them into one.
  const writeFrames = connection.muxer._readIncoming.bind(connection.muxer);
  connection.muxer._readIncoming = () => {
    connection.stream.cork();
    writeFrames();
    connection.stream.uncork();
  };

  // amqplib reuses the number of a closed channel while that channel's frames are still queued. The broker closes the
  // connection when the frames of the two channels interleave, so the number stays taken until the queue is empty.
  const releaseChannel = connection.releaseChannel.bind(connection);
  connection.releaseChannel = (channel) => {
    connection.channels[channel]?.buffer.once('end', () => connection.freeChannels.clear(channel));
    releaseChannel(channel);
    connection.freeChannels.set(channel);
  };

  // amqplib rounds longs and forgets the types of numbers, so the bytes of each header frame are kept. `recvFrame`
  // calls itself again after each read from the socket, so this wrapper sees every complete frame.
  const recvFrame = connection.recvFrame.bind(connection);
  connection.recvFrame = () => {
    const { bytes } = connection.unparsed;
    const isWhole = bytes[0] === HEADER_FRAME && bytes.length > 7 && bytes.length >= bytes.readUInt32BE(3) + 8;
    const frame = recvFrame();
    if (isWhole && frame && frame.fields?.headers && !isAllText(frame.fields.headers))
      framesByProperties.set(frame.fields, bytes);
    return frame;
  };
}

/** Must be called synchronously in the delivery callback, because amqplib may reuse the frame's bytes afterwards. */
export function rawHeadersOf(properties: MessageProperties): ReadonlyMap<string, RawHeader> {
  const frame = framesByProperties.get(properties);
  if (frame === undefined) return NO_HEADERS;
  const headers = new Map<string, RawHeader>();
  framesByProperties.delete(properties);
  let at = FLAGS_OFFSET + 2;
  // The content type and the content encoding come before the table.
  for (const flag of [0x8000, 0x4000]) if (frame.readUInt16BE(FLAGS_OFFSET) & flag) at += 1 + frame.readUInt8(at);
  const end = at + 4 + frame.readUInt32BE(at);
  for (at += 4; at < end;) {
    const nameEnd = at + 1 + frame.readUInt8(at);
    const name = frame.toString('utf8', at + 1, nameEnd);
    const tag = String.fromCharCode(frame.readUInt8(nameEnd));
    at = nameEnd + 1;
    headers.set(name, { tag, long: tag === 'l' || tag === 'L' ? frame.readBigInt64BE(at) : undefined });
    at += WIDTHS[tag] ?? 4 + frame.readUInt32BE(at);
  }
  return headers;
}
