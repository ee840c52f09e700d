import { bytesMessage, mapMessage, textMessage } from '../message/create-message.js';
import { BINARY_TYPE, JSON_TYPE, TEXT_TYPE, isJsonType } from '../message/media-type.js';
import type { Message, MessageConverter } from '../message/message.js';
import type { BodyValue } from '../message/values.js';
import { isBytes, isMap } from '../support/built-ins.js';
import { fromJson, toJson } from './json.js';

/** A converter whose methods are synchronous. */
export interface SyncMessageConverter extends MessageConverter {
  toMessage(payload: unknown): Message;
  fromMessage(message: Message): unknown;
}

/**
 * Sends a string as text, a `Uint8Array` as bytes, a `Map` as a map message and anything else as JSON text. On receipt,
 * a body with a JSON content type is parsed, an empty body becomes null, and any other body is unchanged.
 */
export const defaultConverter: SyncMessageConverter = Object.freeze({
  toMessage(payload: unknown): Message {
    if (typeof payload === 'string') return textMessage(payload, { contentType: TEXT_TYPE });
    if (isBytes(payload)) return bytesMessage(payload, { contentType: BINARY_TYPE });
    if (isMap(payload)) return mapMessage(payload as Map<string, BodyValue>);
    return textMessage(toJson(payload), { contentType: JSON_TYPE });
  },

  fromMessage(message: Message): unknown {
    const { body } = message;
    if (body.kind === 'empty') return null;
    if (body.kind === 'map') return new Map(body.value);
    if (body.kind === 'stream') return [...body.value];
    if (isJsonType(message.contentType)) return fromJson(message);
    // The bytes are copied, so that a handler that writes to them does not change what is retried or dead-lettered.
    return body.kind === 'bytes' ? body.value.slice() : body.value;
  },
});
