import type { Command } from 'commander';
import { logIgnored } from '../../support/debug.js';
import { hasCode } from '../../support/errors.js';
import { quote } from '../../support/text.js';
import { addCommand, type CommonFlags, type Context } from '../context.js';
import { scanOption, selectorOption } from '../flags.js';
import { pluralize, table } from '../format.js';

type Flags = CommonFlags & { readonly selector?: string; readonly scan?: boolean; readonly yes?: boolean };

export function addQueues(program: Command, context: Context): void {
  addCommand(program, 'queues', 'list the queues and their counters').action(async (flags: CommonFlags) => {
    await using admin = context.admin(flags);
    const queues = await admin.listQueues(context.call(flags));
    const rows = queues.map((queue) => [
      ...[queue.name, queue.messages, queue.consumers, queue.enqueued, queue.acknowledged],
      queue.paused ? 'paused' : '',
    ]);
    const headings = ['QUEUE', 'MESSAGES', 'CONSUMERS', 'ENQUEUED', 'ACKNOWLEDGED', ''];
    await context.terminal.print(
      ...(flags.json ? queues.map((queue) => JSON.stringify(queue)) : table(headings, rows)),
    );
  });
}

export function addPurge(program: Command, context: Context): void {
  addCommand(program, 'purge', 'destroy the messages in a queue')
    .argument('<queue>')
    .addOption(selectorOption())
    .addOption(scanOption())
    .option('-y, --yes', 'do not ask')
    .action(async (name: string, flags: Flags) => {
      const { selector, scan } = flags;
      const call = context.call(flags);
      await using admin = context.admin(flags);
      const ask = async () => {
        const count = await admin.countMessages(name, { selector, scan, ...call }).catch(unknownCount);
        return `Destroy ${count === undefined ? `every ${selector ? 'matching ' : ''}message` : pluralize(count)} in the queue ${quote(name)}, and any delayed ones?`;
      };
      if (!flags.yes) await context.terminal.confirm(ask);
      const onProgress = (count: number) => context.terminal.progress(`Removed ${count}…`);
      const removed = await (selector === undefined && !scan
        ? admin.purge(name, call)
        : admin.removeMessages(name, { selector, scan, onProgress, ...call }));
      await context.report(flags, { removed }, `Removed ${pluralize(removed)} from the queue ${quote(name)}.`);
    });
}

/** Some brokers can remove messages that they cannot count, so such a failure only leaves the count unknown. */
function unknownCount(error: unknown): undefined {
  if (!hasCode(error, 'UNSUPPORTED_FEATURE', 'LIMIT_EXCEEDED')) throw error;
  logIgnored('counting the messages to purge', error);
  return undefined;
}

export function addMove(program: Command, context: Context): void {
  addCommand(program, 'move', 'move messages to another queue of the same broker')
    .argument('<queue>')
    .argument('<target>')
    .addOption(selectorOption())
    .addOption(scanOption())
    .action(async (name: string, target: string, flags: Flags) => {
      await using admin = context.admin(flags);
      const onProgress = (count: number) => context.terminal.progress(`Moved ${count}…`);
      const moved = await admin.moveMessages(name, target, {
        selector: flags.selector,
        scan: flags.scan,
        onProgress,
        ...context.call(flags),
      });
      await context.report(
        flags,
        { moved },
        `Moved ${pluralize(moved)} from the queue ${quote(name)} to ${quote(target)}.`,
      );
    });
}
