import { InvalidArgumentError, Option, type Command } from 'commander';
import type { ResetOffsetsOptions } from '../../admin/index.js';
import { isDate } from '../../support/built-ins.js';
import { quote } from '../../support/text.js';
import { addCommand, type CommonFlags, type Context } from '../context.js';
import { table } from '../format.js';

type Flags = CommonFlags &
  Pick<ResetOffsetsOptions, 'to' | 'subscription' | 'group' | 'dryRun'> & { readonly yes?: boolean };

/** A time needs its zone, so that a command means the same on every machine. */
const ISO_DATE = /^(\d{4}-\d\d-\d\d)(?:T\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d))?$/;

function parsePosition(text: string): Flags['to'] {
  if (text === 'start' || text === 'end') return text;
  const day = ISO_DATE.exec(text)?.[1];
  const date = new Date(text);
  // Date takes the 30th of February for a day in March.
  if (day !== undefined && !Number.isNaN(date.getTime()) && new Date(day).toISOString().startsWith(day)) return date;
  throw new InvalidArgumentError(
    'It must be start, end, a day such as 2025-03-01, or a time such as 2025-03-01T14:30Z.',
  );
}

export function addOffsets(program: Command, context: Context): void {
  const offsets = program.command('offsets').description("change the offsets of Kafka's consumer groups");

  addCommand(offsets, 'reset', 'move the offsets of a group that has no members, to skip or repeat messages')
    .argument('<destination>', 'a queue, or with --subscription or --group a topic')
    .requiredOption('--to <position>', 'start, end, a day in UTC, or a time such as 2025-03-01T14:30Z', parsePosition)
    .addOption(new Option('--subscription <name>', 'a durable subscription, within --client-id').conflicts('group'))
    .option('--group <name>', "any consumer group (default: the queue's)")
    .option('--dry-run', 'show the offsets, and change nothing')
    .option('-y, --yes', 'do not ask')
    .action(async (name: string, flags: Flags) => {
      const { to, subscription, group, dryRun = false } = flags;
      const options = { to, subscription, group, ...context.call(flags) };
      await using admin = context.admin(flags);
      const preview = await admin.resetOffsets(name, { ...options, dryRun: true });
      const where = isDate(to) ? to.toISOString() : `the ${to}`;
      const change = `the offsets of the group ${quote(preview.group)} on ${quote(name)} to ${where}`;
      if (!dryRun && !flags.yes)
        await context.terminal.confirm(async () => `Reset ${change}?`, 'This skips or repeats messages');
      const result = dryRun ? preview : await admin.resetOffsets(name, options);
      const rows = result.partitions.map((each) => [each.partition, each.from, each.to]);
      const summary = `${dryRun ? 'Would reset' : 'Reset'} ${change}.`;
      await context.report(flags, { ...result, dryRun }, ...table(['PARTITION', 'FROM', 'TO'], rows), summary);
    });
}
