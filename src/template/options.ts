import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { WaitOptions } from '../consumer/api.js';
import { middlewareRule, type Middleware } from '../middleware/middleware.js';
import { misspeltHooks } from '../middleware/misspelt-hooks.js';
import { BROWSE_RULES } from '../session/option-rules.js';
import { resolverRule, type DestinationResolver } from '../message/destination-resolver.js';
import { converterRule, destinationRule, schemaRule, type Destination } from '../message/destination.js';
import type { MessageConverter } from '../message/message.js';
import { SEND_DEFAULT_RULES, SEND_RULES, type SendDefaults, type SendOptions } from '../message/outgoing.js';
import { checkOptions, is, type Rules } from '../support/options.js';
import type { ClientHooks } from './client-hooks.js';

/** The options of `receive()` and `receiveAndConvert()`. */
export interface ReceiveOptions extends WaitOptions {
  /** A JMS message selector. Other messages stay where they are. */
  readonly selector?: string | undefined;
}

/** `timeout` covers the send and the wait for the reply. `replyTo` names a fixed reply queue for this request. */
export interface RequestOptions<Reply = unknown> extends SendOptions {
  /** Reads and checks the reply as a destination's schema would. */
  readonly replySchema?: StandardSchemaV1<unknown, Reply>;
}

export interface TemplateDefaults {
  /** The defaults for sends and requests. */
  readonly send?: SendDefaults;
  /** The defaults for receives. */
  readonly receive?: ReceiveOptions;
}

/** The options of a `JmsTemplate`. */
export interface JmsTemplateOptions {
  /** Default: `defaultConverter`. */
  readonly converter?: MessageConverter;
  /** Gives plain strings their meaning. Default: each is the name of a queue. */
  readonly destinationResolver?: DestinationResolver;
  /** A queue for replies, which several requesters may share. Default: one temporary queue for each connection. */
  readonly replyQueue?: Destination | string;
  /** Options for every send and receive. */
  readonly defaults?: TemplateDefaults;
  /** Runs around sends, and in a client around handlers too. */
  readonly middleware?: readonly Middleware[];
  /** @internal */
  readonly hooks?: ClientHooks;
}

export const TEMPLATE_RULES: Rules<Omit<JmsTemplateOptions, 'hooks'>> = {
  converter: converterRule,
  destinationResolver: resolverRule,
  replyQueue: destinationRule,
  defaults: is.record,
  middleware: middlewareRule,
};

export const RECEIVE_RULES: Rules<ReceiveOptions> = BROWSE_RULES;

export const REQUEST_RULES: Rules<RequestOptions> = { ...SEND_RULES, replySchema: schemaRule };

export function checkTemplateOptions(given: JmsTemplateOptions): void {
  const { hooks, ...options } = given;
  checkOptions('new JmsTemplate()', options, TEMPLATE_RULES);
  checkOptions("'defaults'", options.defaults, { send: is.record, receive: is.record });
  checkOptions("'defaults.send'", options.defaults?.send, SEND_DEFAULT_RULES);
  checkOptions("'defaults.receive'", options.defaults?.receive, RECEIVE_RULES);
  if (hooks === undefined) warnOfMisspeltHooks(options.middleware);
}

/** Templates are derived from one another, so each middleware is checked only once. */
const checkedMiddleware = new WeakSet<Middleware>();

/** A template without a client has no logger. */
function warnOfMisspeltHooks(middleware: readonly Middleware[] = []): void {
  const unchecked = middleware.filter((each) => !checkedMiddleware.has(each));
  for (const each of unchecked) checkedMiddleware.add(each);
  for (const text of misspeltHooks(unchecked)) console.warn(`jmskit: ${text}`);
}
