import type { Command } from 'commander';
import { hasCode } from '../../support/errors.js';
import { addCommand, type CommonFlags, type Context } from '../context.js';
import { EXIT, Exit } from '../exit.js';
import { destinationOf, rawOption, selectorOption, topicOption, integerParser } from '../flags.js';
import { pluralize, printMessage, type OutputFlags } from '../format.js';

const PREFETCH = 100;

interface Flags extends CommonFlags, OutputFlags {
  readonly count?: number;
  readonly wait?: number;
  readonly selector?: string;
  readonly topic?: boolean;
  readonly subscription?: string;
  readonly shared?: boolean;
}

export function addReceive(program: Command, context: Context): void {
  addCommand(program, 'receive', 'take messages and print them, until it is stopped')
    .argument('<queue>')
    .option('-n, --count <n>', 'end after so many', integerParser(1))
    .option('-w, --wait <ms>', 'end when none has come for so long', integerParser(0))
    .addOption(selectorOption())
    .addOption(rawOption())
    .addOption(topicOption())
    .option('--subscription <name>', 'a durable subscription to the topic')
    .option('--shared', 'share the subscription with other consumers')
    .action((name: string, flags: Flags) => receive(context, name, flags));
}

async function receive(context: Context, name: string, flags: Flags): Promise<void> {
  const { count = Infinity, wait = Infinity, selector, subscription, shared } = flags;
  const destination = destinationOf(name, flags.topic);
  const call = context.call(flags);
  await using connection = await context.connect(flags);
  const session = await connection.createSession({ acknowledge: 'client', ...call });
  // With a small count nothing is prefetched, because the messages beyond the count would get the redelivered flag.
  const prefetch = count > PREFETCH ? PREFETCH : 0;
  const durable = subscription !== undefined;
  const consumer = await session.createConsumer(destination, {
    selector,
    subscription,
    shared,
    durable,
    prefetch,
    ...call,
  });
  const receiveWithin = (timeout: number) => consumer.receive({ timeout, signal: call.signal });
  let received = 0;
  try {
    for (; received < count; received++) {
      const message = (await receiveWithin(wait)) ?? (await receiveWithin(0));
      if (message === undefined) break;
      await printMessage(context.terminal, message, flags);
      await session.acknowledge(message, { timeout: flags.timeout });
      if (!context.io.stdout.isTTY) context.terminal.progress(`Received ${received + 1}…`);
    }
  } catch (error) {
    // Without a count, an interrupt is the normal way to end the command.
    if (count === Infinity && hasCode(error, 'ABORTED')) return;
    throw error;
  }
  if (received < count && count < Infinity)
    throw new Exit(EXIT.timedOut, `${received} of ${pluralize(count)} came in time.`);
}
