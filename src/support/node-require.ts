import { Module } from 'node:module';
import path from 'node:path';
import ownFile from './own-file.cjs';

/**
 * The `require()` of Node.js itself, which a bundler does not follow. It resolves from jmskit's folder, or from that of
 * the bundle. Jest replaces `Module` by a subclass whose `require()` loads no ES module, so this uses the base class.
 */
export function nodeRequire(): NodeJS.Require {
  const base = Object.getPrototypeOf(Module) as Partial<typeof Module>;
  const from = path.resolve(ownFile ?? process.argv[1] ?? 'index.js');
  return (base.createRequire ?? Module.createRequire)(from);
}
