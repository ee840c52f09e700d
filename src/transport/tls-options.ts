type Pem = string | Uint8Array;

/** The options for `tls.connect` of Node.js. Its other options work too. */
export interface TlsOptions {
  /** The authorities to trust, in place of the system's. */
  readonly ca?: Pem | readonly Pem[];
  /** The client's certificate, for a broker that asks for one. */
  readonly cert?: Pem;
  /** The private key of `cert`. */
  readonly key?: Pem;
  /** A PKCS #12 file, in place of `cert` and `key`. */
  readonly pfx?: Uint8Array;
  /** The passphrase of `key` or `pfx`. */
  readonly passphrase?: string;
  /** The name to expect in the server's certificate. Default: the host. */
  readonly servername?: string;
  /** Whether to refuse a server whose certificate cannot be verified. Default true. */
  readonly rejectUnauthorized?: boolean;
  readonly [option: string]: unknown;
}
