// Replaces rhea's accounting of link credit. On the wire a delivery count may start at any value and wraps at 2^32, and
// rhea handles neither.
import type { Receiver, Sender } from 'rhea';

interface Flow {
  readonly delivery_count?: number | null;
  readonly link_credit?: number | null;
  readonly drain?: boolean | null;
}

interface LinkInternals {
  credit: number;
  delivery_count: number;
  /** jmskit's own count of transfers, which includes those that rhea has not written yet. */
  transfersQueued?: number;
  drain: boolean;
  issue_flow: boolean;
  readonly remote: { readonly attach: { readonly initial_delivery_count?: number | null } };
  on_flow(frame: { performative: Flow }): void;
  _get_drain(): boolean;
}

const internalsOf = (link: Sender | Receiver) => link as unknown as LinkInternals;

/**
 * How many transfers can be written now. A transfer that waits for credit inside rhea blocks every link of its session.
 */
export function availableCredit(sender: Sender): number {
  const { credit, delivery_count, transfersQueued = 0 } = internalsOf(sender);
  return credit + delivery_count - transfersQueued;
}

export function spendCredit(sender: Sender, amount: number): void {
  const link = internalsOf(sender);
  link.transfersQueued = (link.transfersQueued ?? 0) + amount;
}

/**
 * Calls `onCredit` at each flow frame. If the broker requests a drain, as Artemis does when an address is full, the
 * credit that `onCredit` leaves unused is returned to the broker.
 */
export function watchGrants(sender: Sender, onCredit: () => void): void {
  const link = internalsOf(sender);
  // A sender writes a flow frame only to answer a drain, so the drain flag is always set.
  link._get_drain = () => true;
  link.on_flow = ({ performative: { delivery_count, link_credit, drain } }) => {
    const inFlight = (link.delivery_count - (delivery_count ?? 0)) | 0;
    link.credit = (link_credit ?? 0) - inFlight;
    onCredit();
    const unused = drain && sender.is_open() ? availableCredit(sender) : 0;
    if (unused <= 0) return;
    spendCredit(sender, unused);
    link.delivery_count += unused;
    link.credit -= unused;
    link.issue_flow = true;
  };
}

/** Tracks credit by the sender's delivery count, because rhea lets a late response to a drain cancel newer credit. */
export function watchCredit(receiver: Receiver, onDrained: (credit: number) => void): void {
  const link = internalsOf(receiver);
  receiver.on('receiver_open', () => {
    link.delivery_count = link.remote.attach.initial_delivery_count ?? 0;
  });
  link.on_flow = ({ performative: { delivery_count } }) => {
    const used = Math.max(0, ((delivery_count ?? link.delivery_count) - link.delivery_count) | 0);
    link.delivery_count += used;
    link.credit = Math.max(0, link.credit - used);
    onDrained(used);
  };
}

export function endDrain(receiver: Receiver): void {
  internalsOf(receiver).drain = false;
}
