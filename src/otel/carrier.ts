import type { TextMapGetter } from '@opentelemetry/api';
import type { Message } from '../index.js';
import { getOwn } from '../support/objects.js';

/** JMS allows no hyphen in a property's name, so hyphens are escaped as OpenTelemetry's Java agent escapes them. */
const toProperty = (key: string) => key.replaceAll('-', '__dash__');

export const fromMessage: TextMapGetter<Message> = {
  keys: ({ properties }) => Object.keys(properties).map((name) => name.replaceAll('__dash__', '-')),
  get({ properties }, key) {
    const value = getOwn(properties, toProperty(key)) ?? getOwn(properties, key);
    return typeof value === 'string' ? value : undefined;
  },
};

/**
 * Adds a trace context to a message. `fields` lists every key that the propagator may set, so that a forwarded message
 * loses the keys of its earlier trace.
 */
export function withContext(
  message: Message,
  context: Readonly<Record<string, string>>,
  fields: readonly string[],
): Message {
  if (Object.keys(context).length === 0) return message;
  const stale = new Set([...fields, ...fields.map(toProperty)]);
  const kept = Object.entries(message.properties).filter(([name]) => !stale.has(name));
  const added = Object.entries(context).map(([key, value]) => [toProperty(key), value] as const);
  return { ...message, properties: Object.fromEntries([...kept, ...added]) };
}
