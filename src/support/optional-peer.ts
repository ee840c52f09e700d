// An optional peer is loaded by a literal require() or import() within a try block. Bundlers see such a call, and do not
// fail the build if the package is absent.
import { existsSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { isBundled, missingBannerError } from './bundling.js';
import { logIgnored } from './debug.js';
import { JmsError, isError, reasonOf } from './errors.js';
import { nodeRequire } from './node-require.js';

/** A package that the user has to install. */
export interface Peer {
  readonly name: string;
  /** What needs the package, as the subject of a sentence. */
  readonly feature: string;
  /** The arguments of `npm install` for the feature. Default: the name. */
  readonly install?: string;
}

/** Returns a function for the `catch` of a peer's `require()`. It finds the package beside a bundle, or names the cause. */
export const whenRequireFails =
  (peer: Peer) =>
  (cause: unknown): unknown => {
    if (isBundled() && isInstalled(peer)) return nodeRequire()(peer.name);
    throw missingBannerError(`The package ${peer.name}`, cause) ?? loadError(peer, cause);
  };

/**
 * Loads a peer that runs only from its own folder, because it reads WebAssembly files there. It is loaded by Node.js
 * itself if possible, which also keeps it out of Jest's module system. `importLiterally` is for bundlers.
 */
export async function loadExternalPeer<Exports>(peer: Peer, importLiterally: () => Promise<Exports>): Promise<Exports> {
  if (isInstalled(peer)) return nodeRequire()(peer.name) as Exports;
  try {
    return await importLiterally();
  } catch (cause) {
    throw isBundled() ? notExternalError(peer, cause) : loadError(peer, cause);
  }
}

/** The error for a peer that cannot run from within a bundle, and is not installed beside it. */
export function notExternalError({ name, feature, install = name }: Peer, cause: unknown): JmsError {
  const problem = `${feature} needs the package ${name}, which does not run inside a bundle and is not installed beside this one.`;
  const advice = `It has to be external, as with esbuild's --external:${name}. Where the bundle runs: npm install ${install}`;
  return new JmsError('ILLEGAL_STATE', `${problem} ${advice}`, { cause });
}

function loadError({ name, feature, install = name }: Peer, cause: unknown): JmsError {
  const isAbsent = isError(cause) && new RegExp(`^Cannot find (module|package) ['"]${name}['"]`).test(cause.message);
  if (!isAbsent) {
    const problem = `${feature} could not load the package ${name}: ${reasonOf(cause)}`;
    return new JmsError('ILLEGAL_STATE', problem, { cause });
  }
  const where = isBundled() ? ', which is neither in the bundle nor beside it. Before you build, run' : '. Run';
  return new JmsError('ILLEGAL_STATE', `${feature} needs the package ${name}${where}: npm install ${install}`, {
    cause,
  });
}

function isInstalled({ name }: Peer): boolean {
  try {
    nodeRequire().resolve(name);
    return true;
  } catch (error) {
    logIgnored(`resolving ${name}`, error);
    return false;
  }
}

/** The version of an installed package, which is not loaded for that. A package need not export its package.json. */
export function peerVersion(name: string): string | undefined {
  const folders = nodeRequire().resolve.paths(name) ?? [];
  const manifest = folders.map((folder) => path.join(folder, name, 'package.json')).find((file) => existsSync(file));
  return manifest && (JSON.parse(readFileSync(manifest, 'utf8')) as { readonly version?: string }).version;
}
