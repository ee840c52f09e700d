// Only the driver's sockets, logins, checksums and compression are used. Its consumer cannot keep a partition until its
// records are acknowledged, and it has only the latest versions of most requests, which managed services lack.
import type * as Kafka from '@platformatic/kafka';
import { JmsError, loadExternalPeer, nodeRequire, peerVersion } from '../../src/transport/toolkit.js';

type Driver = typeof Kafka;

const PACKAGE = '@platformatic/kafka';

let loaded: Driver | undefined;

/** Every connection awaits `loadDriver()` first, which also works in a bundle and explains a failure. */
export function driver(): Driver {
  loaded ??= nodeRequire()(PACKAGE) as Driver;
  return loaded;
}

export async function loadDriver(): Promise<void> {
  loaded ??= await loadExternalPeer({ name: PACKAGE, feature: 'Kafka', install: fittingPackage() }, async () => {
    // Bundlers let a package be absent only if its import() stands in a try block.
    try {
      return await import('@platformatic/kafka');
    } catch (error) {
      return Promise.reject(error);
    }
  });
}

/** Version 2 of the driver loads on Node.js 20, and then fails in its first call with an error that names no cause. */
function fittingPackage(): string {
  if ('withResolvers' in Promise) return PACKAGE;
  const advice = `Use Node.js 22.22 or later, or run: npm install ${PACKAGE}@1`;
  const version = peerVersion(PACKAGE);
  if (Number.parseInt(version ?? '1') < 2) return `${PACKAGE}@1`;
  throw new JmsError(
    'ILLEGAL_STATE',
    `${PACKAGE} ${version ?? ''} does not run on Node.js ${process.versions.node}. ${advice}`,
  );
}
