import type { Destination } from '../message/destination.js';
import type { Message, ReceivedMessage } from '../message/message.js';
import { messageRule, type SendResult } from '../message/outgoing.js';
import { isObject } from '../support/objects.js';
import { checkValue, is, type Rule } from '../support/options.js';
import { callHook } from './hook-call.js';
import { misspeltHooks } from './misspelt-hooks.js';

/** A send, as a middleware sees it. */
export interface SendCall {
  readonly destination: Destination;
  /** The converted message, with the send's options applied and its id set. */
  readonly message: Message;
  /** Set for a listener's reply: the message that it answers. */
  readonly inReplyTo?: ReceivedMessage;
}

/** An attempt of a handler, as a middleware sees it. */
export interface HandleCall {
  /** The listener's name. */
  readonly listener: string;
  readonly destination: Destination;
  /** One message, or those of a batch. */
  readonly messages: readonly ReceivedMessage[];
  /** What the handler gets: for a batch, an array. */
  readonly payload: unknown;
  readonly attempt: number;
  readonly signal: AbortSignal;
}

/** Runs around sends and handlers. The first in a list is the outermost. */
export interface Middleware {
  /** Runs around the template's sends and requests, and listeners' replies. `next` sends the message, or another in its place. */
  send?(call: SendCall, next: (message?: Message) => Promise<SendResult>): Promise<SendResult>;
  /** Runs around each attempt of a handler. What it returns is the reply, and what it throws fails the attempt. */
  handle?(call: HandleCall, next: () => Promise<unknown>): unknown;
}

const isMiddleware = (value: unknown) => {
  const hooks = isObject(value) ? [value.send, value.handle].filter((hook) => hook !== undefined) : [];
  return hooks.length > 0 && hooks.every(is.function.test);
};

export const middlewareRule: Rule = {
  expected: 'an array of objects with send() or handle()',
  test: (value) => Array.isArray(value) && value.every(isMiddleware),
  hint: (value) => {
    const list: readonly unknown[] = Array.isArray(value) ? value : [];
    const faulty = list.findIndex((each) => !isMiddleware(each));
    return ['', ...(faulty < 0 ? [] : [`The one at index ${faulty} is not.`]), ...misspeltHooks(list)].join(' ');
  },
};

export function sendThrough(
  middleware: readonly Middleware[],
  call: SendCall,
  send: (message: Message) => Promise<SendResult>,
): Promise<SendResult> {
  const [first] = middleware;
  if (first === undefined) return send(call.message);
  const next = async (message = call.message) => {
    checkValue('What a middleware passes to next()', message, messageRule);
    return sendThrough(middleware.slice(1), { ...call, message }, send);
  };
  return first.send ? callHook(first.send.bind(first, call), next) : next();
}

export function handleThrough(middleware: readonly Middleware[], call: HandleCall, handle: () => unknown): unknown {
  const [first] = middleware;
  if (first === undefined) return handle();
  const next = async () => await handleThrough(middleware.slice(1), call, handle);
  return first.handle ? callHook(first.handle.bind(first, call), next) : next();
}
