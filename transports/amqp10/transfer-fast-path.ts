// Most messages fit in one frame. These functions do rhea's bookkeeping for such a message without allocating rhea's
// many objects and closures. Every other case that rhea supports is left to rhea.
import type { Socket } from 'node:net';
import type { Receiver, Sender } from 'rhea';
import { corkForTick } from '../../src/transport/toolkit.js';

interface Link {
  credit: number;
  delivery_count: number;
  /** A delivery whose remaining frames have not arrived yet. */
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

/** Delivers a message that fits in one frame. Returns false if the frame has to go through rhea instead. */
export function receiveSingleFrame(receiver: Receiver, { performative, payload }: TransferFrame): boolean {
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

/**
 * Drops an aborted delivery, of which rhea would deliver the received part. Its credit is granted again, because the
 * consumer gets no message.
 */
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

/**
 * The frame header (size, type and channel), followed by a transfer performative: handle, delivery id, a tag that
 * consists of a zero byte and the delivery id, message format 0, and settled = false.
 */
const FRAME_TEMPLATE = Buffer.from(
  ['00000000', '02000000', '005314c01405', '7000000000', '7000000000', 'a0050000000000', '4342'].join(''),
  'hex',
);
const CHANNEL_OFFSET = 6;
const HANDLE_OFFSET = 15;
const ID_OFFSET = 20;
const TAG_OFFSET = 27;
const TAG = Buffer.alloc(5);

/**
 * Writes a message as one frame and returns its delivery id, or undefined if it has to go through rhea. The link must
 * have credit.
 */
export function transmitSingleFrame(sender: Sender, payload: Buffer): number | undefined {
  const link = sender as unknown as Link;
  const { outgoing, local } = link.session;
  const { socket, socket_ready } = link.connection;
  const id = outgoing.next_delivery_id;
  const isNext = id === outgoing.next_pending_delivery && outgoing.transfer_window() > 0;
  if (!isNext || !socket_ready || payload.length > (outgoing.compute_max_payload(TAG) ?? Infinity)) return undefined;
  outgoing.next_delivery_id++;
  outgoing.next_pending_delivery = outgoing.next_delivery_id;
  outgoing.next_transfer_id++;
  link.credit--;
  link.delivery_count++;

  const frame = Buffer.allocUnsafe(FRAME_TEMPLATE.length + payload.length);
  frame.set(FRAME_TEMPLATE);
  frame.set(payload, FRAME_TEMPLATE.length);
  frame.writeUInt32BE(frame.length);
  frame.writeUInt16BE(local.channel, CHANNEL_OFFSET);
  frame.writeUInt32BE(link.local.handle, HANDLE_OFFSET);
  frame.writeUInt32BE(id >>> 0, ID_OFFSET);
  frame.writeUInt32BE(id >>> 0, TAG_OFFSET);
  corkForTick(socket);
  socket.write(frame);
  return id;
}
