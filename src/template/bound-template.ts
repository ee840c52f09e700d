import type { BrowseOptions } from '../session/api.js';
import type { Destination } from '../message/destination.js';
import type { Message, ReceivedMessage } from '../message/message.js';
import { SEND_DEFAULT_RULES, type SendDefaults, type SendOptions, type SendResult } from '../message/outgoing.js';
import { defined } from '../support/objects.js';
import { checkOptions } from '../support/options.js';
import { RECEIVE_RULES, type ReceiveOptions, type RequestOptions, type TemplateDefaults } from './options.js';

/** Send options apply to sends and requests, `selector` to receives and browsing, `timeout` and `signal` to all. */
export interface BoundDefaults extends SendDefaults, ReceiveOptions {}

/** The calls of a `JmsTemplate`, for one destination. */
export interface BoundTemplate<Input = unknown, Output = Input> {
  readonly destination: Destination<Input, Output>;
  convertAndSend(payload: Input, options?: SendOptions): Promise<SendResult>;
  send(message: Message, options?: SendOptions): Promise<SendResult>;
  receiveAndConvert(options?: ReceiveOptions): Promise<Output | undefined>;
  receive(options?: ReceiveOptions): Promise<ReceivedMessage | undefined>;
  convertSendAndReceive<Reply = unknown>(payload: Input, options?: RequestOptions<Reply>): Promise<Reply>;
  sendAndReceive(message: Message, options?: SendOptions): Promise<ReceivedMessage>;
  browse(options?: BrowseOptions): AsyncIterable<ReceivedMessage>;
}

/** A template's defaults with those of one destination on top. */
export function mergeDefaults(base: TemplateDefaults = {}, own: BoundDefaults): TemplateDefaults {
  checkOptions('destination()', own, { ...SEND_DEFAULT_RULES, ...RECEIVE_RULES });
  const { selector, ...send } = defined(own);
  const first = base.send?.postProcess;
  const second = own.postProcess;
  return {
    send: {
      ...base.send,
      ...send,
      ...(base.send?.properties && { properties: { ...base.send.properties, ...own.properties } }),
      ...(first && second && { postProcess: (message: Message) => second(first(message)) }),
    },
    receive: { ...base.receive, ...defined({ selector, timeout: own.timeout, signal: own.signal }) },
  };
}
