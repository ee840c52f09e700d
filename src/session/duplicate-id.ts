import { createHash } from 'node:crypto';

const PREFIX = 'chosen-';

/** A digest, which fits any header or URL. It is compared across restarts, so its form must not change. */
export const sendIdFromDuplicateId = (duplicateId: string): string =>
  PREFIX + createHash('sha256').update(duplicateId).digest('hex');

/** A broker may ignore the ids that jmskit makes up, but not one that the caller relies on. */
export const isFromDuplicateId = (sendId: string | undefined): boolean => sendId?.startsWith(PREFIX) ?? false;
