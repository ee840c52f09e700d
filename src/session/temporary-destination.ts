import { describeDestination, type Destination } from '../message/destination.js';
import { CALL_RULES, withDeadline, type CallOptions } from '../support/deadline.js';
import { checkOptions } from '../support/options.js';
import { requireFeature } from '../transport/capabilities.js';
import type { TransportConnection } from '../transport/port.js';
import type { TemporaryDestination } from './api.js';

export async function createTemporary(
  transport: TransportConnection,
  kind: Destination['kind'],
  options: CallOptions | undefined,
): Promise<TemporaryDestination> {
  checkOptions(kind === 'queue' ? 'createTemporaryQueue()' : 'createTemporaryTopic()', options, CALL_RULES);
  requireFeature(transport, 'temporaryDestinations');
  const created = await withDeadline(`Creating a temporary ${kind}`, options, (deadline) =>
    deadline.race(transport.createTemporary(kind), (late) => late.delete()),
  );
  let deleting: Promise<void> | undefined;
  const remove = async (callOptions?: CallOptions) => {
    checkOptions('delete()', callOptions, CALL_RULES);
    await withDeadline(`Deleting ${describeDestination(created.destination)}`, callOptions, (deadline) => {
      deleting ??= created.delete();
      return deadline.race(deleting);
    });
  };
  // The method is not enumerable, so that the destination equals the replyTo of a message that names it.
  const destination = Object.defineProperty({ ...created.destination }, 'delete', { value: remove });
  return Object.freeze(destination) as TemporaryDestination;
}
