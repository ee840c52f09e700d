import { typeIdPropertyOf } from '../conversion/json-converter.js';
import type { PayloadCodec } from '../conversion/payload-codec.js';
import { describeDestination } from '../message/destination.js';
import type { ReceivedMessage } from '../message/message.js';
import { NonRetryableError } from '../support/errors.js';
import { getOwn } from '../support/objects.js';
import { quote } from '../support/text.js';
import type { BatchHandler, MessageHandler } from './api.js';
import { RateLimiter } from './rate-limiter.js';
import type { HandlerSettings } from './settings.js';

/** Spring AMQP and Spring Kafka send the JSON type id in the first property. The second is the custom with Spring JMS. */
const USUAL_TYPE_ID_PROPERTIES = ['__TypeId__', '_type'];

/** One of a listener's handlers, with its settings. */
export interface Handler extends HandlerSettings {
  readonly call: MessageHandler | BatchHandler;
  /** Returns the payload, or a promise of it. It may throw. */
  readonly decode: (message: ReceivedMessage) => unknown;
  readonly rateLimiter: RateLimiter | undefined;
}

/** Finds the handler of a message by the message's type. */
export class HandlerRouter {
  readonly #codec: PayloadCodec;
  readonly #byType = new Map<string, Handler>();
  readonly #typeIdProperties = new Set<string>();
  #fallback: Handler;

  constructor(codec: PayloadCodec, settings: HandlerSettings, call: Handler['call']) {
    this.#codec = codec;
    this.#fallback = {
      ...settings,
      call,
      decode: (message) => this.#refuse(message),
      rateLimiter: undefined,
    };
    this.add(settings, call);
  }

  add(settings: HandlerSettings, call: Handler['call']): void {
    const { type, destination, rateLimit } = settings;
    const handler: Handler = {
      ...settings,
      call,
      decode: (message) => this.#codec.decodeNow(destination, message),
      rateLimiter: rateLimit && new RateLimiter(rateLimit),
    };
    const typeIdProperty = typeIdPropertyOf(this.#codec.converterOf(destination));
    if (typeIdProperty !== undefined) this.#typeIdProperties.add(typeIdProperty);
    if (type === undefined) this.#fallback = handler;
    else this.#byType.set(type, handler);
  }

  /** A message that no handler takes gets one whose `decode()` fails with that reason. */
  handlerFor(message: ReceivedMessage): Handler {
    if (this.#byType.size === 0) return this.#fallback;
    for (const type of this.#typesOf(message)) {
      const handler = this.#byType.get(type);
      if (handler !== undefined) return handler;
    }
    return this.#fallback;
  }

  /** The `type` header comes first, then the JSON type ids. */
  #typesOf({ type, properties }: ReceivedMessage): string[] {
    const typeIds = [...this.#typeIdProperties, ...USUAL_TYPE_ID_PROPERTIES].map((name) => getOwn(properties, name));
    return [type, ...typeIds].filter((each): each is string => typeof each === 'string' && each !== '');
  }

  #refuse(message: ReceivedMessage): never {
    const [type] = this.#typesOf(message);
    const subject = type === undefined ? 'a message without a type' : `the unknown type ${quote(type)}`;
    const problem = `There is no handler for ${subject} on the ${describeDestination(this.#fallback.destination)}.`;
    const known = [...this.#byType.keys()].map(quote).join(', ');
    throw new NonRetryableError(`${problem} The handlers take ${known}. A handler without 'type' would get the rest.`);
  }
}
