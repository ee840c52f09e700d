import { createHash } from 'node:crypto';
import type { Destination, SendOptions } from '../../index.js';
import { destinationRule } from '../../message/destination.js';
import { checkOptions, checkValue, is } from '../../support/options.js';
import { awaitAll } from '../await-all.js';
import type { Writer } from '../steps/api.js';
import { requireJms } from '../steps/run.js';
import { toPlainJson } from '../stored-json.js';

/**
 * Sends each item as a message, and waits for the broker's confirmations before the commit. A chunk that is repeated is
 * sent again with the same message ids, so an inbox can discard the duplicates.
 */
export function destinationWriter<Item>(
  destination: Destination<Item, unknown> | string,
  options: { readonly sendOptions?: (item: NoInfer<Item>) => SendOptions } = {},
): Writer<Item> {
  checkValue('The destination of destinationWriter()', destination, destinationRule);
  checkOptions('destinationWriter()', options, { sendOptions: is.function });
  return {
    async write(items, position = 0, { jms, workId }) {
      const { template } = requireJms(jms, 'destinationWriter()');
      const sent = position as number;
      const sends = items.map(async (item, index) => {
        // The id covers the item's content too, in case a repeated chunk has other items at these positions.
        const digest = createHash('sha256')
          .update(toPlainJson([workId, sent + index, item]))
          .digest('hex');
        return template.convertAndSend(destination, item, {
          messageId: `ID:${digest.slice(0, 32)}`,
          ...options.sendOptions?.(item),
        });
      });
      await awaitAll(sends, 'sending the items of a chunk');
      return sent + items.length;
    },
    // A skipped item uses up its position, because later items may already have been sent with ids derived from theirs.
    positionAfterSkip: (position = 0) => (position as number) + 1,
  };
}
