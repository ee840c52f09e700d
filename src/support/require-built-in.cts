/** Does what a CommonJS driver does as it loads. This throws in an ES bundle that does not define `require`. */
export = (): unknown => require('node:os');
