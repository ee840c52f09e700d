// Encodes the frames of a small message with only text headers into one pooled buffer. amqplib uses five buffers for
// the same frames, three of which are newly allocated and zeroed.
import type { MessageProperties } from 'amqplib';

/** The properties of a message as they are on the wire. */
export type BasicProperties = Partial<
  Record<
    'contentType' | 'contentEncoding' | 'appId' | 'messageId' | 'correlationId' | 'type' | 'replyTo' | 'expiration',
    string
  > &
    Record<'deliveryMode' | 'priority' | 'timestamp', number> &
    Pick<MessageProperties, 'headers'>
>;

export interface Publish {
  readonly exchange: string;
  readonly routingKey: string;
  readonly mandatory: boolean;
  readonly properties: BasicProperties;
  readonly content: Buffer;
}

export const HEADER_FRAME = 2;
const METHOD_FRAME = 1;
const BODY_FRAME = 3;
const FRAME_END = 0xce;
const BASIC = 60;
const PUBLISH = 40;
const LONG_STRING = 0x53;

/** With these limits each frame fits the 4,096 bytes that every server has to accept. */
const MAX_CONTENT = 4_088;
const MAX_HEADER_CHARACTERS = 512;

const scratch = Buffer.allocUnsafeSlow(3 * 4_096);

/** Returns undefined for a message that does not qualify. The caller has checked that short strings fit 255 bytes. */
export function publishFrames(channel: number, message: Publish): Buffer | undefined {
  const { content, properties } = message;
  if (content.length === 0 || content.length > MAX_CONTENT || !hasSmallTextHeaders(properties.headers))
    return undefined;

  let at = scratch.writeUInt16BE(BASIC, 7);
  at = scratch.writeUInt16BE(PUBLISH, at);
  at = scratch.writeUInt16BE(0, at);
  at = writeShortString(message.routingKey, writeShortString(message.exchange, at));
  scratch[at] = Number(message.mandatory);
  const header = endFrame(METHOD_FRAME, channel, 0, at + 1);

  at = scratch.writeUInt16BE(BASIC, header + 7);
  at = writeLong(content.length, scratch.writeUInt16BE(0, at));
  const body = endFrame(HEADER_FRAME, channel, header, writeProperties(properties, at));

  scratch.set(content, body + 7);
  const frames = Buffer.allocUnsafe(endFrame(BODY_FRAME, channel, body, body + 7 + content.length));
  scratch.copy(frames, 0, 0, frames.length);
  return frames;
}

function hasSmallTextHeaders(headers: Readonly<Record<string, unknown>> | undefined): boolean {
  let characters = 0;
  for (const name in headers) {
    const value = headers[name];
    characters += typeof value === 'string' ? name.length + value.length + 2 : Infinity;
  }
  return characters <= MAX_HEADER_CHARACTERS;
}

/** Writes a frame's header and end marker around its payload. Like each writer below, it returns the next offset. */
function endFrame(type: number, channel: number, start: number, end: number): number {
  scratch[start] = type;
  scratch.writeUInt32BE(end - start - 7, scratch.writeUInt16BE(channel, start + 1));
  scratch[end] = FRAME_END;
  return end + 1;
}

/** Writes one flag for each field that is present, from the highest bit down, and then those fields. */
function writeProperties(fields: BasicProperties, start: number): number {
  let at = start + 2;
  let flags = 0;
  const add = <T>(flag: number, value: T | undefined, write: (value: T, at: number) => number) => {
    if (value === undefined) return;
    flags |= flag;
    at = write(value, at);
  };
  add(0x8000, fields.contentType, writeShortString);
  add(0x4000, fields.contentEncoding, writeShortString);
  add(0x2000, fields.headers, writeTable);
  add(0x1000, fields.deliveryMode, writeOctet);
  add(0x0800, fields.priority, writeOctet);
  add(0x0400, fields.correlationId, writeShortString);
  add(0x0200, fields.replyTo, writeShortString);
  add(0x0100, fields.expiration, writeShortString);
  add(0x0080, fields.messageId, writeShortString);
  add(0x0040, fields.timestamp, writeLong);
  add(0x0020, fields.type, writeShortString);
  add(0x0008, fields.appId, writeShortString);
  scratch.writeUInt16BE(flags, start);
  return at;
}

function writeTable(texts: Readonly<Record<string, unknown>>, start: number): number {
  let at = start + 4;
  for (const name in texts) {
    at = writeOctet(LONG_STRING, writeShortString(name, at));
    const length = scratch.write(texts[name] as string, at + 4);
    at = scratch.writeUInt32BE(length, at) + length;
  }
  scratch.writeUInt32BE(at - start - 4, start);
  return at;
}

function writeShortString(text: string, at: number): number {
  const length = scratch.write(text, at + 1);
  return writeOctet(length, at) + length;
}

const writeOctet = (value: number, at: number): number => scratch.writeUInt8(value, at);

const writeLong = (value: number, at: number): number =>
  scratch.writeUInt32BE(value >>> 0, scratch.writeUInt32BE(Math.floor(value / 2 ** 32), at));
