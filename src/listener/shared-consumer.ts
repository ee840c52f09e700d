// Handlers that have a `type` share one listener with the other handlers of their source.
import { isDeepStrictEqual } from 'node:util';
import { describeDestination, destinationKey } from '../message/destination.js';
import { invalidArgument, type JmsError } from '../support/errors.js';
import { defined } from '../support/objects.js';
import { quote } from '../support/text.js';
import { checkConcurrency, type HandlerSettings, type ListenerSettings } from './settings.js';

/** These options change what becomes of a message, so one handler never takes them over from another. */
const STATED_BY_ALL = ['acknowledge', 'transacted', 'whenExhausted', 'autoStart', 'batch'] as const;

/** Each of these options applies to all handlers as soon as one of them states it. */
const STATED_BY_ANY = ['concurrency', 'prefetch', 'circuitBreaker', 'deadLetter', 'exclusive', 'startAt'] as const;

type SharedOption = (typeof STATED_BY_ANY)[number];

function sourceKey({ destination, subscribing }: ListenerSettings): string {
  const { selector, subscription, shared = false, noLocal = false } = subscribing;
  return JSON.stringify([destinationKey(destination), selector, subscription, shared, noLocal]);
}

/** Whether two listeners would take the same messages from the same destination. */
export const haveSameSource = (one: ListenerSettings, other: ListenerSettings): boolean =>
  sourceKey(one) === sourceKey(other);

export const hasTypes = ({ handlers }: ListenerSettings): boolean => handlers.some(({ type }) => type !== undefined);

/** The value that the consumer uses, in a form that can be compared. */
function valueOf(settings: ListenerSettings, option: SharedOption): unknown {
  if (option === 'exclusive' || option === 'startAt') return settings.subscribing[option];
  return option === 'deadLetter' ? settings.deadLetter && destinationKey(settings.deadLetter) : settings[option];
}

/** The options in which a subscribed listener would have to change. Its concurrency can change at any time. */
export function changedOptions(before: ListenerSettings, after: ListenerSettings): string[] {
  const changed = STATED_BY_ANY.filter(
    (option) => option !== 'concurrency' && !isDeepStrictEqual(valueOf(before, option), valueOf(after, option)),
  );
  return [
    ...changed,
    ...(before.groupBy === after.groupBy ? [] : ['groupBy']),
    ...(before.resend === after.resend ? [] : ['retry']),
  ];
}

/** The settings of a listener to which the one handler of `joining` is added. */
export function withHandler(listener: ListenerSettings, joining: ListenerSettings): ListenerSettings {
  const [handler] = joining.handlers;
  checkTypeIsFree(listener, handler);
  const conflict = conflictingOption(listener, joining);
  if (conflict !== undefined) throw conflictError(listener, joining, conflict);
  const decidingOn = (option: SharedOption) => (joining.stated[option] === undefined ? listener : joining);
  const { exclusive } = decidingOn('exclusive').subscribing;
  const { startAt } = decidingOn('startAt').subscribing;
  const merged: ListenerSettings = {
    ...listener,
    handlers: [...listener.handlers, handler],
    stated: { ...listener.stated, ...defined(joining.stated) },
    subscribing: defined({ ...listener.subscribing, exclusive, startAt }),
    concurrency: decidingOn('concurrency').concurrency,
    prefetch: decidingOn('prefetch').prefetch,
    circuitBreaker: decidingOn('circuitBreaker').circuitBreaker,
    deadLetter: decidingOn('deadLetter').deadLetter,
    groupBy: listener.groupBy ?? joining.groupBy,
    resend: listener.resend ?? joining.resend,
    stuckAfter: Math.max(listener.stuckAfter, joining.stuckAfter),
  };
  checkConcurrency(merged, merged.concurrency);
  return merged;
}

function checkTypeIsFree({ handlers, destination }: ListenerSettings, { type, name }: HandlerSettings): void {
  const rival = handlers.find((other) => other.type === type);
  if (rival === undefined) return;
  const messages = type === undefined ? 'that no other handler takes' : `of the type ${quote(type)}`;
  const both = rival.name === name ? 'Two handlers' : `Both ${quote(rival.name)} and ${quote(name)}`;
  const problem = `${both} would get the messages ${messages} from the ${describeDestination(destination)}.`;
  throw invalidArgument(`${problem} Give each its own 'type'. To run more handlers at once, raise 'concurrency'.`);
}

function conflictingOption(listener: ListenerSettings, joining: ListenerSettings): string | undefined {
  const unequal = STATED_BY_ALL.find((option) => !isDeepStrictEqual(listener[option], joining[option]));
  if (unequal !== undefined) return unequal;
  if (listener.isDurable !== joining.isDurable) return 'durable';
  const statedTwice = STATED_BY_ANY.find(
    (option) =>
      listener.stated[option] !== undefined &&
      joining.stated[option] !== undefined &&
      !isDeepStrictEqual(valueOf(listener, option), valueOf(joining, option)),
  );
  if (statedTwice !== undefined) return statedTwice;
  // The retry queues of some brokers follow from the delays, and the listener has one set of them.
  const [one, other] = [listener, joining].map(({ resend }) => resend && { ...resend, retryOn: 0, suspectAfter: 0 });
  return one && other && !isDeepStrictEqual(one, other) ? 'retry' : undefined;
}

function conflictError(listener: ListenerSettings, joining: ListenerSettings, option: string): JmsError {
  const [{ type }] = joining.handlers;
  const handler = joining.name === listener.name && type !== undefined ? `for ${quote(type)}` : quote(joining.name);
  const problem = `The handler ${handler} shares the consumer of ${quote(listener.name)} on the ${describeDestination(listener.destination)}, but differs in the option '${option}'.`;
  return invalidArgument(`${problem} Give every handler of that consumer the same value.`);
}
