// An audio worklet that posts the microphone's samples in chunks, as 16-bit integers.

const CHUNK_SECONDS = 0.1;

registerProcessor(
  "capture",
  class extends AudioWorkletProcessor {
    chunk = new Int16Array(Math.round(sampleRate * CHUNK_SECONDS));
    size = 0;

    process([channels]) {
      for (const sample of channels[0] ?? []) {
        this.chunk[this.size++] = Math.max(-32768, Math.min(32767, Math.round(sample * 32768)));
        if (this.size === this.chunk.length) {
          this.port.postMessage(this.chunk);
          this.size = 0;
        }
      }
      return true;
    }
  },
);
