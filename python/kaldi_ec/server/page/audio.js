// The microphone, the level meter, WAV files and playback.

const METER_DECIBELS = 60;
const FILE_RATE = 16000;
const ADVICE = {
  NotAllowedError: "The microphone is blocked. Allow it beside the address bar, and try again.",
  NotFoundError: "No microphone was found. Plug one in, and try again.",
};

/** Calls `onChunk` with each tenth of a second, and `onLost` if the microphone goes away. */
export async function openMicrophone(meter, onChunk, onLost) {
  if (!navigator.mediaDevices) {
    throw new Error(
      "Browsers give the microphone only to localhost and to HTTPS. " +
        "Open this page on the server's own computer, or start the server with --certificate.",
    );
  }
  const context = new AudioContext();
  let stream;
  try {
    // The browser's own cleaning is made for usual voices, and takes unusual ones for noise.
    const audio = { channelCount: 1, echoCancellation: false, noiseSuppression: false, autoGainControl: false };
    stream = await navigator.mediaDevices.getUserMedia({ audio });
    await context.audioWorklet.addModule("capture.js");
  } catch (error) {
    stream?.getTracks().forEach((track) => track.stop());
    context.close();
    throw new Error(ADVICE[error.name] ?? "The microphone cannot be opened. Close other programs that use it.");
  }
  const node = new AudioWorkletNode(context, "capture", {
    numberOfOutputs: 0,
    channelCount: 1,
    channelCountMode: "explicit",
  });
  node.port.onmessage = ({ data }) => {
    showLevel(meter, data);
    onChunk(data);
  };
  const source = context.createMediaStreamSource(stream);
  source.connect(node);
  stream.getTracks()[0].onended = onLost;
  await context.resume();
  return {
    rate: context.sampleRate,
    close() {
      node.port.onmessage = null;
      source.disconnect();
      stream.getTracks().forEach((track) => track.stop());
      context.close();
      showLevel(meter, []);
    },
  };
}

function showLevel(meter, samples) {
  const peak = samples.reduce((most, sample) => Math.max(most, Math.abs(sample)), 0) / 32768;
  meter.style.width = `${100 * Math.max(0, 1 + (20 * Math.log10(peak)) / METER_DECIBELS)}%`;
  meter.classList.toggle("loud", peak > 0.97);
}

/** A WAV file of chunks of 16-bit mono samples. */
export function wavFile(chunks, rate) {
  const bytes = chunks.reduce((sum, chunk) => sum + chunk.byteLength, 0);
  const words = (...values) => new Uint32Array(values);
  const halves = (...values) => new Uint16Array(values);
  const format = ["fmt ", words(16), halves(1, 1), words(rate, 2 * rate), halves(2, 16)];
  return new Blob(["RIFF", words(36 + bytes), "WAVE", ...format, "data", words(bytes), ...chunks], {
    type: "audio/wav",
  });
}

/** A sound file's first channel, as 16-bit samples. */
export async function readSound(file) {
  try {
    const sound = await new OfflineAudioContext(1, 1, FILE_RATE).decodeAudioData(await file.arrayBuffer());
    const scaled = (sample) => Math.max(-32768, Math.min(32767, Math.round(sample * 32768)));
    return { samples: Int16Array.from(sound.getChannelData(0), scaled), rate: FILE_RATE };
  } catch {
    throw new Error(`This browser cannot read ${file.name}. Choose a WAV, MP3, FLAC or Ogg file.`);
  }
}

const player = new Audio();

export async function play(file) {
  URL.revokeObjectURL(player.src);
  player.src = URL.createObjectURL(file);
  try {
    await player.play();
  } catch (error) {
    if (error.name !== "AbortError") throw new Error("It cannot be played. Check the loudspeaker.");
  }
}

export function stopPlaying() {
  player.pause();
}
