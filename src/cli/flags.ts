// The flags that several commands share.
import { InvalidArgumentError, Option, type Command } from 'commander';
import { queue, topic, type Destination, type PropertyValue, type SendOptions } from '../index.js';
import { MAX_TIMER_DELAY } from '../support/options.js';
import { narrowLong } from '../message/values.js';
import { logIgnored } from '../support/debug.js';

export const integerParser =
  (min: number, max = MAX_TIMER_DELAY) =>
  (text: string): number => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${min} to ${max}.`);
  };

function encodingNamed(name: string): string {
  try {
    return new TextDecoder(name).encoding;
  } catch (error) {
    logIgnored('looking up an encoding', error);
    throw new InvalidArgumentError('It must be an encoding, such as utf-8 or windows-1252.');
  }
}

export type Properties = readonly (readonly [string, PropertyValue])[];

/** Parses `name=text`, or `name:=value` for a number or a boolean, and appends it to the earlier properties. */
export function addProperty(text: string, earlier: Properties = []): Properties {
  const [, name, isTyped, value = ''] = /^([^=]+?)(:?)=(.*)$/s.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError('It must be name=text, or name:=5 for a number or a boolean.');
  if (!isTyped) return [...earlier, [name, value]];
  if (value === 'true' || value === 'false') return [...earlier, [name, value === 'true']];
  if (/^-?\d+$/.test(value)) return [...earlier, [name, narrowLong(BigInt(value))]];
  if (/^-?\d+\.\d+$/.test(value)) return [...earlier, [name, Number(value)]];
  throw new InvalidArgumentError('After := comes a number, true or false.');
}

export const selectorOption = () =>
  new Option('-s, --selector <selector>', 'only the messages that match a JMS selector').argParser((text) => {
    if (text.trim() === '') throw new InvalidArgumentError('It is blank. Leave it out to mean every message.');
    return text;
  });
export const topicOption = () => new Option('--topic', 'the name is that of a topic');
export const rawOption = () =>
  new Option('--raw', 'print bodies as they are, control characters and all').conflicts('json');
export const limitOption = () =>
  new Option('-n, --limit <n>', 'the most messages to show (default: 100 in a table, or else all)').argParser(
    integerParser(1),
  );
export const scanOption = () =>
  new Option(
    '--scan',
    'where the broker has no other way: receive the messages and give them back, which may mark them as redelivered',
  );

export const destinationOf = (name: string, isTopic: boolean | undefined): Destination =>
  (isTopic ? topic : queue)(name);

export interface HeaderFlags {
  readonly property?: Properties;
  readonly type?: string;
  readonly correlationId?: string;
  readonly contentType?: string;
  readonly group?: string;
  readonly priority?: number;
  readonly ttl?: number;
  readonly delay?: number;
  readonly persistent: boolean;
}

/** Adds the body argument and the header flags to a command that sends messages. */
export const withMessageFlags = (command: Command): Command =>
  command
    .argument('[body]', 'JSON if it begins with { or [, or else text')
    .option('-f, --file <path>', 'read the body from a file, or - for the standard input')
    .addOption(new Option('--text', 'plain text, not JSON').conflicts(['bytes', 'messages']))
    .addOption(
      new Option('--bytes', 'one bytes message, exactly as it is').conflicts(['messages', 'lines', 'encoding']),
    )
    .option('--encoding <name>', 'of input without a byte-order mark (default: UTF-8 or UTF-16)', encodingNamed)
    .addOption(topicOption())
    .option(
      '-p, --property <name=text>',
      'a property, or name:=5 for a number or a boolean; may be repeated',
      addProperty,
    )
    .option('--type <type>', 'the JMSType')
    .option('--correlation-id <id>', 'the JMSCorrelationID')
    .option('--content-type <type>', 'the media type of the body')
    .option('--group <id>', 'the message group')
    .option('--priority <0-9>', 'from 0 to 9, the most urgent', integerParser(0, 9))
    .option('--ttl <ms>', 'the time to live', integerParser(0, Number.MAX_SAFE_INTEGER))
    .option('--delay <ms>', 'the delivery delay', integerParser(0, Number.MAX_SAFE_INTEGER))
    .option('--no-persistent', 'need not outlive a restart of the broker');

export const sendOptionsOf = (flags: HeaderFlags): SendOptions => ({
  properties: flags.property && Object.fromEntries(flags.property),
  type: flags.type,
  correlationId: flags.correlationId,
  contentType: flags.contentType,
  groupId: flags.group,
  priority: flags.priority,
  timeToLive: flags.ttl,
  deliveryDelay: flags.delay,
  persistent: flags.persistent && undefined,
});
