// stompit ships no types. frames.ts declares the parts that jmskit uses.
declare module 'stompit' {
  const stompit: { readonly IncomingFrameStream: unknown };
  export default stompit;
}
