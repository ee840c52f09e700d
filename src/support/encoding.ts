/** Detects the encoding from the byte-order mark, or from the zero byte that UTF-16 has beside an ASCII character. */
export function encodingOf([first, second, third]: Uint8Array, given: string | undefined): string | undefined {
  if (first === 0xef && second === 0xbb && third === 0xbf) return 'utf-8';
  if (first === 0xff && second === 0xfe) return 'utf-16le';
  if (first === 0xfe && second === 0xff) return 'utf-16be';
  return given ?? (second === 0 && first !== 0 ? 'utf-16le' : first === 0 && second ? 'utf-16be' : undefined);
}

/** Outside a stream, Node.js 20 and 22 read Windows-1252 as Latin-1, which has no euro sign. */
export const decodeAll = (decoder: InstanceType<typeof TextDecoder>, bytes: Uint8Array): string =>
  decoder.encoding === 'windows-1252' ? decoder.decode(bytes, { stream: true }) : decoder.decode(bytes);
