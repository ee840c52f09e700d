import { randomUUID } from 'node:crypto';
import { createJms } from 'jmskit';
import { onTestFinished } from 'vitest';

const EVENTS = [
  'connected',
  'disconnected',
  'reconnectFailed',
  'blocked',
  'unblocked',
  'listenerError',
  'deadLetter',
  'rejected',
  'discarded',
  'circuitOpened',
  'circuitClosed',
  'lateReply',
];

export const unique = (prefix = 'test') => `${prefix}.${randomUUID()}`;

/** Closes it when the test ends. */
export function closeLater(resource) {
  onTestFinished(() => resource.close({ timeout: 2_000 }));
  return resource;
}

/** A client that records its events in `events`, and is closed when the test ends. */
export function recordingClient(options) {
  const jms = closeLater(createJms(options));
  const events = Object.fromEntries(EVENTS.map((name) => [name, []]));
  for (const [name, list] of Object.entries(events)) jms.on(name, (event) => list.push(event));
  return Object.assign(jms, { events });
}

/** Long enough for a message that is on its way; a test that passes never waits it out. */
export const PATIENT = { timeout: 20_000 };

/** For showing that nothing comes. */
export const BRIEF = { timeout: 200 };

/** Takes `count` messages from a destination or a consumer. */
export async function take(receive, count) {
  const messages = [];
  while (messages.length < count) {
    const message = await receive(PATIENT);
    if (message === undefined) throw new Error(`Only ${messages.length} of ${count} messages came.`);
    messages.push(message);
  }
  return messages;
}

export const bodies = (messages) => messages.map((message) => message.body.value);
