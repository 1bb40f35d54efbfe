"""MFCCs and filter banks, as compute-mfcc-feats and compute-fbank-feats make them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import kaldi_native_fbank as knf
import numpy as np

from kaldi_ec.formats.wav import MAX_RATE
from kaldi_ec.frontend.resample import Resampler

# Kaldi's option: its default, and its name in the library.
_OPTIONS = {
    "sample-frequency": (16000.0, "frame_opts.samp_freq"),
    "frame-length": (25.0, "frame_opts.frame_length_ms"),
    "frame-shift": (10.0, "frame_opts.frame_shift_ms"),
    "preemphasis-coefficient": (0.97, "frame_opts.preemph_coeff"),
    "remove-dc-offset": (True, "frame_opts.remove_dc_offset"),
    "window-type": ("povey", "frame_opts.window_type"),
    "blackman-coeff": (0.42, "frame_opts.blackman_coeff"),
    "round-to-power-of-two": (True, "frame_opts.round_to_power_of_two"),
    "snip-edges": (True, "frame_opts.snip_edges"),
    "num-mel-bins": (23, "mel_opts.num_bins"),
    "low-freq": (20.0, "mel_opts.low_freq"),
    "high-freq": (0.0, "mel_opts.high_freq"),
    "vtln-low": (100.0, "mel_opts.vtln_low"),
    "vtln-high": (-500.0, "mel_opts.vtln_high"),
    "energy-floor": (0.0, "energy_floor"),
    "raw-energy": (True, "raw_energy"),
    "htk-compat": (False, "htk_compat"),
    "dither": (1.0, ""),
    "allow-downsample": (False, ""),
    "allow-upsample": (False, ""),
}
_MFCC = _OPTIONS | {
    "num-ceps": (13, "num_ceps"),
    "use-energy": (True, "use_energy"),
    "cepstral-lifter": (22.0, "cepstral_lifter"),
}
_FILTER_BANK = _OPTIONS | {
    "use-energy": (False, "use_energy"),
    "use-log-fbank": (True, "use_log_fbank"),
    "use-power": (True, "use_power"),
}
_WINDOWS = ("povey", "hamming", "hanning", "rectangular", "blackman", "sine")
MFCC_DEFAULTS: dict[str, Any] = {name: default for name, (default, _) in _MFCC.items()}
FILTER_BANK_DEFAULTS: dict[str, Any] = {name: default for name, (default, _) in _FILTER_BANK.items()}


class Mfcc:
    """Computes MFCCs or filter banks. Raises ValueError if an option is out of range.

    ``options`` go by Kaldi's names, and ``given`` holds them with the defaults filled in.
    """

    def __init__(self, options: Mapping[str, Any], is_filter_bank: bool = False) -> None:
        self.is_filter_bank = is_filter_bank
        defaults = FILTER_BANK_DEFAULTS if is_filter_bank else MFCC_DEFAULTS
        self.options: dict[str, Any] = defaults | dict(options)
        self._check()
        self.rate = round(self.options["sample-frequency"])
        self._knf_options = knf.FbankOptions() if is_filter_bank else knf.MfccOptions()
        self._knf_options.frame_opts.dither = 0.0
        for name, (_, target) in (_FILTER_BANK if is_filter_bank else _MFCC).items():
            group, _, attribute = target.rpartition(".")
            if attribute:
                owner = getattr(self._knf_options, group) if group else self._knf_options
                setattr(owner, attribute, self.options[name])

    @property
    def dim(self) -> int:
        options = self.options
        return int(
            options["num-mel-bins"] + options["use-energy"] if self.is_filter_bank else options["num-ceps"]
        )

    @property
    def hop(self) -> int:
        """The samples from one frame to the next."""
        return int(self.rate * self.options["frame-shift"] / 1000)

    def _check(self) -> None:
        """Checks first, because kaldi-native-fbank ends the process on options that make no sense."""
        options = self.options
        rate = options["sample-frequency"]
        high = options["high-freq"] if options["high-freq"] > 0 else rate / 2 + options["high-freq"]
        window = int(rate * options["frame-length"] / 1000)
        valid = {
            "sample-frequency": 1000 <= rate <= MAX_RATE,
            "frame-length": 16 <= window <= rate and (options["round-to-power-of-two"] or window % 2 == 0),
            "frame-shift": 1 <= options["frame-shift"] <= 1000,
            "window-type": options["window-type"] in _WINDOWS,
            "preemphasis-coefficient": 0 <= options["preemphasis-coefficient"] <= 1,
            "low-freq or --high-freq": 0 <= options["low-freq"] < high <= rate / 2,
            "num-mel-bins": 3 <= options["num-mel-bins"] <= window // 2,
            "num-ceps": 1 <= options.get("num-ceps", 1) <= options["num-mel-bins"],
        }
        for name, is_valid in valid.items():
            if not is_valid:
                raise ValueError(f"--{name} is out of range")

    def lacking_option(self, rate: int) -> str | None:
        """The option that would have to be set for audio at this rate, if it is not."""
        flag = "allow-downsample" if rate > self.rate else "allow-upsample"
        return None if rate == self.rate or self.options[flag] else flag

    def __call__(self, samples: np.ndarray, rate: int, seed: int = 0) -> np.ndarray:
        """A recording's features, resampled if need be. Full scale is 32768; ``seed`` is the dither's."""
        resampled = Resampler(rate, self.rate)(samples, is_last=True)
        return MfccStream(self, seed)(resampled, is_last=True)

    def amplified(self, raw: np.ndarray, gain: float) -> np.ndarray:
        """The features that the same audio has with its samples multiplied by ``gain``."""
        if gain == 1 or not self.options.get("use-log-fbank", True):
            return raw
        return raw + np.float32(np.log2(gain)) * self._doubling

    @cached_property
    def _doubling(self) -> np.ndarray:
        """What twice the amplitude adds to a frame."""
        plain = Mfcc(self.options | {"dither": 0.0}, self.is_filter_bank)
        noise = np.random.default_rng(0).normal(0, 1000, self.rate).astype(np.float32)
        return plain(2 * noise, self.rate)[0] - plain(noise, self.rate)[0]

    def computer(self) -> Any:
        return (knf.OnlineFbank if self.is_filter_bank else knf.OnlineMfcc)(self._knf_options)


class MfccStream:
    """Computes features a piece at a time, from samples that are at the features' own rate."""

    def __init__(self, mfcc: Mfcc, seed: int = 0) -> None:
        self._mfcc = mfcc
        self._computer = mfcc.computer()
        self._noise = np.random.default_rng(seed)
        self._num_frames = 0

    def __call__(self, samples: np.ndarray, is_last: bool = False) -> np.ndarray:
        """Takes more samples, and returns the frames that they complete."""
        computer = self._computer
        mfcc = self._mfcc
        if dither := mfcc.options["dither"]:
            samples = samples + dither * self._noise.standard_normal(len(samples), np.float32)
        computer.accept_waveform(mfcc.rate, samples.tolist())
        if is_last:
            computer.input_finished()
        frames = range(self._num_frames, computer.num_frames_ready)
        found = np.array([computer.get_frame(frame) for frame in frames], np.float32).reshape(-1, mfcc.dim)
        computer.pop(len(frames))
        self._num_frames = frames.stop
        return found
