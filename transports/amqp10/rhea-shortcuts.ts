// Most messages fit one frame. These do rhea's bookkeeping for such a message without its many objects and closures,
// and leave to rhea every other case that it knows.
import type { Socket } from 'node:net';
import type { Receiver, Sender } from 'rhea';
import { corkForTick } from '../../src/transport/toolkit.js';

interface Link {
  credit: number;
  delivery_count: number;
  /** A delivery with frames still to come. */
  _incomplete?: object | undefined;
  readonly local: { readonly handle: number };
  readonly connection: { readonly socket: Socket; readonly socket_ready: boolean };
  readonly session: {
    readonly local: { readonly channel: number };
    readonly incoming: { next_transfer_id: number; next_delivery_id: number | undefined };
    readonly outgoing: Record<'next_transfer_id' | 'next_delivery_id' | 'next_pending_delivery', number> & {
      transfer_window(): number;
      compute_max_payload(tag: Buffer): number | undefined;
    };
  };
}

interface TransferFrame {
  readonly performative: { readonly delivery_id?: number; readonly more?: boolean; readonly settled?: boolean };
  readonly payload?: Buffer;
}

/** Returns whether it has handed the message over. */
export function receiveWhole(receiver: Receiver, { performative, payload }: TransferFrame): boolean {
  const link = receiver as unknown as Link;
  const { incoming } = link.session;
  const id = performative.delivery_id;
  const isNext = id !== undefined && id === incoming.next_delivery_id;
  if (!isNext || performative.more || link._incomplete || link.credit <= 0 || !receiver.is_remote_open()) return false;
  incoming.next_transfer_id++;
  incoming.next_delivery_id = (id + 1) >>> 0;
  link.credit--;
  link.delivery_count++;
  const delivery = { id, link, settled: false, state: undefined, remote_settled: performative.settled };
  receiver.emit('message', { message: payload, delivery });
  return true;
}

/** rhea would hand over the part that has come. The consumer gets no message, so the credit is given again. */
export function discardAborted(receiver: Receiver, { performative }: TransferFrame): void {
  const link = receiver as unknown as Link;
  const { incoming } = link.session;
  incoming.next_transfer_id++;
  if (!link._incomplete) incoming.next_delivery_id = ((performative.delivery_id ?? 0) + 1) >>> 0;
  link._incomplete = undefined;
  link.credit--;
  link.delivery_count++;
  receiver.add_credit(1);
}

/** A frame's size, type and channel, then a transfer: its handle, its id, a tag of 0 and the id, format 0, unsettled. */
const HEAD = Buffer.from(
  ['00000000', '02000000', '005314c01405', '7000000000', '7000000000', 'a0050000000000', '4342'].join(''),
  'hex',
);
const CHANNEL_AT = 6;
const HANDLE_AT = 15;
const ID_AT = 20;
const TAG_AT = 27;
const TAG = Buffer.alloc(5);

/** Returns the delivery's id if it has written the message, for which the link has to have credit. */
export function transmitWhole(sender: Sender, payload: Buffer): number | undefined {
  const link = sender as unknown as Link;
  const { outgoing, local } = link.session;
  const { socket, socket_ready } = link.connection;
  const id = outgoing.next_delivery_id;
  const isNext = id === outgoing.next_pending_delivery && outgoing.transfer_window() > 0;
  if (!isNext || !socket_ready || payload.length > (outgoing.compute_max_payload(TAG) ?? Infinity)) return undefined;
  outgoing.next_pending_delivery = ++outgoing.next_delivery_id;
  outgoing.next_transfer_id++;
  link.credit--;
  link.delivery_count++;

  const frame = Buffer.allocUnsafe(HEAD.length + payload.length);
  frame.set(HEAD);
  frame.set(payload, HEAD.length);
  frame.writeUInt32BE(frame.length);
  frame.writeUInt16BE(local.channel, CHANNEL_AT);
  frame.writeUInt32BE(link.local.handle, HANDLE_AT);
  frame.writeUInt32BE(id >>> 0, ID_AT);
  frame.writeUInt32BE(id >>> 0, TAG_AT);
  corkForTick(socket);
  socket.write(frame);
  return id;
}
