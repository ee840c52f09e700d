import type { Attributes } from '@opentelemetry/api';
import { JmsError, type Destination, type Message } from '../index.js';
import { isError } from '../support/errors.js';
import { defined } from '../support/objects.js';

export function errorTypeOf(error: unknown): string {
  if (error instanceof JmsError) return error.code;
  return isError(error) ? error.name : '_OTHER';
}

export const idsOf = ({ messageId, correlationId }: Message): Attributes =>
  defined({ 'messaging.message.id': messageId, 'messaging.message.conversation_id': correlationId });

/** The name of a temporary destination is left out, because each one would start a time series of its own. */
export const destinationAttributes = ({ name, temporary }: Destination): Attributes =>
  temporary ? { 'messaging.destination.temporary': true } : { 'messaging.destination.name': name };
