import { createHash } from 'node:crypto';
import type { Destination, SendOptions } from '../../index.js';
import { destinationRule } from '../../message/destination.js';
import { checkOptions, checkValue, is } from '../../support/options.js';
import type { Writer } from '../steps/api.js';
import { requireJms } from '../steps/run.js';
import { toPlainJson } from '../stored-json.js';

/**
 * Sends each item as a message, and has the broker's confirmations before the commit. A chunk that is repeated is sent
 * again with the same message ids, so an inbox gives each one effect.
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
      const sends = items.map(async (item, at) => {
        // The content counts too, in case a repeat has other items in these places.
        const digest = createHash('sha256')
          .update(toPlainJson([workId, sent + at, item]))
          .digest('hex');
        return template.convertAndSend(destination, item, {
          messageId: `ID:${digest.slice(0, 32)}`,
          ...options.sendOptions?.(item),
        });
      });
      await Promise.all(sends).finally(() => Promise.allSettled(sends));
      return sent + items.length;
    },
    // The items after it may have been sent already, with the ids of their places.
    passOver: (position = 0) => (position as number) + 1,
  };
}
