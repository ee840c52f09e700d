/// <reference lib="esnext.disposable" preserve="true" />
import type { CallOptions } from './deadline.js';

export interface Closeable extends AsyncDisposable {
  /** False once it is closed or lost. */
  readonly isOpen: boolean;
  /** A failure of the broker does not make this reject. Calling it again is harmless. */
  close(options?: CallOptions): Promise<void>;
}
