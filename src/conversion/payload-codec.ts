import { arrivalOf } from '../message/arrival.js';
import { describeDestination, type Destination } from '../message/destination.js';
import { isMessage, type Message, type MessageConverter } from '../message/message.js';
import { JmsError, reasonOf } from '../support/errors.js';
import { describeValue } from '../support/text.js';
import { conversionError } from './body-text.js';
import { defaultConverter } from './default-converter.js';
import { readWithSchema, validate } from './schema.js';

/** Converts and validates payloads, with a destination's own converter and schema where it has them. */
export class PayloadCodec {
  readonly #converter: MessageConverter;

  constructor(converter: MessageConverter = defaultConverter) {
    this.#converter = converter;
  }

  /** Returns a promise only if there may be something to wait for. Otherwise the call is synchronous and may throw. */
  encode(destination: Destination, payload: unknown): Message | Promise<Message> {
    const subject = () => `The payload for ${describeDestination(destination)}`;
    if (!this.#usesDefaults(destination)) return this.#write(destination, payload, subject);
    try {
      return isMessage(payload) ? payload : defaultConverter.toMessage(payload);
    } catch (error) {
      throw toConversionError(subject(), error);
    }
  }

  async decode(destination: Destination, message: Message): Promise<unknown> {
    return this.decodeNow(destination, message);
  }

  /** Like `decode()`, but it returns a promise only if there may be something to wait for, and otherwise may throw. */
  decodeNow(destination: Destination, message: Message): unknown {
    const subject = () => `A message from ${describeDestination(destination)}`;
    const unpackFailure = arrivalOf(message)?.unpackFailure;
    if (unpackFailure !== undefined) throw conversionError(`${subject()} could not be unpacked. ${unpackFailure}`);
    if (!this.#usesDefaults(destination)) return this.#read(destination, message, subject);
    try {
      return defaultConverter.fromMessage(message);
    } catch (error) {
      throw toConversionError(subject(), error);
    }
  }

  #usesDefaults(destination: Destination): boolean {
    return destination.schema === undefined && this.converterOf(destination) === defaultConverter;
  }

  /** The schema validates the message as its receiver will read it, so nothing that is sent is refused on receipt. */
  async #write(destination: Destination, payload: unknown, subject: () => string): Promise<Message> {
    let message: unknown;
    try {
      message = isMessage(payload) ? payload : await this.converterOf(destination).toMessage(payload);
    } catch (error) {
      throw toConversionError(subject(), error);
    }
    if (!isMessage(message)) {
      throw conversionError(
        `toMessage() must return a message, such as textMessage() does, not ${describeValue(message)}.`,
      );
    }
    if (destination.schema !== undefined) await this.#read(destination, message, subject);
    return message;
  }

  async #read(destination: Destination, message: Message, subject: () => string): Promise<unknown> {
    const { schema } = destination;
    const converter = this.converterOf(destination);
    try {
      if (schema === undefined) return await converter.fromMessage(message);
      if (converter === defaultConverter) return await readWithSchema(schema, message, subject);
      return await validate(schema, await converter.fromMessage(message), subject);
    } catch (error) {
      throw toConversionError(subject(), error);
    }
  }

  converterOf(destination: Destination): MessageConverter {
    return destination.converter ?? this.#converter;
  }
}

function toConversionError(subject: string, error: unknown): JmsError {
  if (error instanceof JmsError && error.code === 'VALIDATION_FAILED') return error;
  return conversionError(`${subject} could not be converted. ${reasonOf(error)}`, error);
}
