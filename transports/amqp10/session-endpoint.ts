import type { Connection, Receiver, Sender, Session } from 'rhea';
import { JmsError } from '../../src/transport/toolkit.js';
import { brokerError, type ErrorCondition } from './errors.js';
import { AmqpResource } from './resource.js';
import { answerDetach, beginSession, requireHandle } from './rhea-internals.js';

/** An AMQP session. Links may be attached to the session before the broker has answered its begin frame. */
export class SessionEndpoint {
  readonly resource: AmqpResource;
  readonly session: Session;

  constructor(connection: Connection, parent: AmqpResource) {
    parent.throwIfEnded();
    const session = beginSession(connection);
    const resource = new AmqpResource(parent);
    this.session = session;
    this.resource = resource;
    session.on('session_open', () => resource.markOpen());
    session.on('session_close', () =>
      resource.end(endReason(resource, 'the session', session.error as ErrorCondition | undefined)),
    );
  }

  close(): Promise<void> {
    return this.resource.close(() => this.session.close());
  }

  /** `subject` names the link in errors, as in "the consumer of queue 'orders'". */
  attach<Link extends Sender | Receiver>(
    subject: string,
    open: (session: Session) => Link,
    isGranted: (link: Link) => boolean,
  ): AttachedLink<Link> {
    this.resource.throwIfEnded();
    const link = open(this.session);
    requireHandle(link);
    const resource = new AmqpResource(this.resource);
    const role = link.is_sender() ? 'sender' : 'receiver';
    // A broker refuses a link by attaching it without a terminus, and says why in the detach that follows.
    link.on(`${role}_open`, () => {
      if (isGranted(link)) resource.markOpen();
    });
    link.on(`${role}_close`, () => {
      answerDetach(link);
      resource.end(endReason(resource, subject, link.error as ErrorCondition | undefined));
    });
    return { link, resource };
  }
}

export interface AttachedLink<Link> {
  readonly link: Link;
  readonly resource: AmqpResource;
}

function endReason(resource: AmqpResource, subject: string, error: ErrorCondition | undefined): JmsError {
  if (resource.isClosing) return new JmsError('CLOSED', `Closed ${subject} before the broker had answered.`);
  return resource.isOpen
    ? brokerError(`The broker ended ${subject}`, error, 'CONNECTION_LOST')
    : brokerError(`The broker refused ${subject}`, error);
}

/** The address of a terminus that the broker has granted. */
export function addressIn(terminus: unknown): string | undefined {
  const address = (terminus as { address?: unknown } | null | undefined)?.address;
  return typeof address === 'string' ? address : undefined;
}
