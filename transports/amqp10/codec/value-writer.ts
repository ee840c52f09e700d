import { types, type TypeDescription, type Typed } from './rhea-types.js';

/** Up to this length, a loop copies text faster than two calls into Node.js do. */
const MAX_SHORT_TEXT = 64;

/** Writes strings and binaries straight into the buffer. rhea's own writer copies each of them first. */
class DirectWriter extends types.Writer {
  override write_variable_width({ width, encoding }: TypeDescription, value: string | Uint8Array): void {
    if (typeof value === 'string' && value.length <= MAX_SHORT_TEXT && this.#writeAscii(value, width)) return;
    const length = Buffer.byteLength(value, encoding);
    this.write_uint(length, width);
    this.ensure(this.position + length);
    if (typeof value === 'string') this.buffer.write(value, this.position, length, encoding);
    else this.buffer.set(value, this.position);
    this.position += length;
  }

  /** Returns false, and leaves the position unchanged, if the text is not ASCII. */
  #writeAscii(text: string, width: number): boolean {
    const start = this.position + width;
    this.ensure(start + text.length);
    const { buffer } = this;
    for (let at = 0; at < text.length; at++) {
      const code = text.charCodeAt(at);
      if (code > 0x7f) return false;
      buffer[start + at] = code;
    }
    this.write_uint(text.length, width);
    this.position += text.length;
    return true;
  }
}

export function writeValues(values: readonly Typed[], sizeHint = 256): Buffer {
  const writer = new DirectWriter(Buffer.allocUnsafe(sizeHint));
  for (const value of values) writer.write(value);
  return writer.toBuffer();
}

/** Encodes a frame that has a payload. rhea would copy the payload twice, each time into newly zeroed memory. */
export function writeFrame(channel: number, performative: object, payload: Buffer): Buffer {
  const writer = new DirectWriter(Buffer.allocUnsafe(payload.length + 64));
  // The frame size is followed by the offset of the body in words, the frame type and the channel.
  writer.position = 4;
  writer.write_uint(0x02000000 + channel, 4);
  writer.write(performative);
  writer.write_bytes(payload);
  writer.buffer.writeUInt32BE(writer.position, 0);
  return writer.toBuffer();
}
