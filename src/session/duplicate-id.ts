import { createHash } from 'node:crypto';

const PREFIX = 'chosen-';

/** The id is a digest, so that it fits any header or URL. Brokers compare it across restarts, so its form must not change. */
export const sendIdFromDuplicateId = (duplicateId: string): string =>
  PREFIX + createHash('sha256').update(duplicateId).digest('hex');

/** A broker may ignore the send ids that jmskit generates, but not one that stands for the caller's `duplicateId`. */
export const isFromDuplicateId = (sendId: string | undefined): boolean => sendId?.startsWith(PREFIX) ?? false;
