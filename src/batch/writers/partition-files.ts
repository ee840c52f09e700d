import path from 'node:path';
import { quote } from '../../support/text.js';
import { NonRetryableStepError } from '../failure.js';
import type { StepContext } from '../steps/api.js';

const MAX_REMEMBERED = 10_000;

/** The partition of this process that has last completed each file. */
const writers = new Map<string, Pick<StepContext, 'executionId' | 'workId'>>();

/** The work id of a step has its name after a colon, and that of a partition is a bare id. */
const isPartition = ({ workId }: StepContext) => !workId.includes(':');

/** Throws if another partition of the same execution has written the file, which this one would replace. */
export function claimForPartition(file: string, context: StepContext): void {
  if (!isPartition(context)) return;
  const { executionId, workId } = context;
  const key = path.resolve(file);
  const last = writers.get(key);
  if (last !== undefined && last.executionId === executionId && last.workId !== workId)
    throw new NonRetryableStepError(
      `Two partitions write ${quote(file)}, so one would replace the other's rows. Give each its own file.`,
    );
  if (writers.size >= MAX_REMEMBERED) writers.clear();
  writers.set(key, { executionId, workId });
}
