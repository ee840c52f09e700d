/// <reference lib="esnext.disposable" preserve="true" />
import type { CallOptions } from './deadline.js';

export interface Closeable extends AsyncDisposable {
  /** False once it is closed or lost. */
  readonly isOpen: boolean;
  /** Never rejects for a broker's sake, and may be called again. */
  close(options?: CallOptions): Promise<void>;
}
