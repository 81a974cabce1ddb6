import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from rigctl_analysis.anatomy.atlas import Atlas
from rigctl_analysis.anatomy.frames import from_mni, to_mni
from rigctl_analysis.anatomy.person import SLICE_AXIS, Anatomy
from rigctl_analysis.anatomy.template import fiducials_of, fit_template
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward.sphere import head_sphere
from rigctl_analysis.inverse.seeding import SeedSource, mean_seed
from tests.analysis import known_heads as known

TRANS = known.FSAVERAGE / "fsaverage-trans.fif"
HAND_KNOB = np.array([0.04, -0.024, 0.056])


def stretched_fsaverage(scales):
    """Its digitised head, and where the hand knob lies in it."""
    to_head = np.linalg.inv(mne.read_trans(TRANS)["trans"]) @ np.diag([*scales, 1])
    scalp = mne.read_bem_surfaces(known.FSAVERAGE / "fsaverage-head.fif", verbose="error")[0]["rr"]
    landmarks = fiducials_of(mne.io.read_fiducials(known.FSAVERAGE / "fsaverage-fiducials.fif")[0])
    points = {"hsp": scalp[scalp[:, 2] > -0.02][::5], **landmarks}
    placed = {key: apply_trans(to_head, value) for key, value in points.items()}
    info = mne.create_info(["x"], 1000.0, "misc")
    return info.set_montage(mne.channels.make_dig_montage(**placed, coord_frame="head")), apply_trans(
        to_head, HAND_KNOB
    )


def test_the_template_finds_a_stretched_copy_of_itself():
    info, knob = stretched_fsaverage((0.92, 1.06, 0.97))
    template = fit_template(info)
    assert template.scales == pytest.approx((0.92, 1.06, 0.97), abs=0.02)
    assert np.linalg.norm(apply_trans(template.to_mni305, knob) - HAND_KNOB) < 0.002


def test_the_template_needs_a_head_shape():
    with pytest.raises(AnalysisError, match="neither head points"):
        fit_template(mne.create_info(["x"], 1000.0, "eeg"))


def test_a_freesurfer_subject_gives_mnes_coordinates_and_the_right_voxel(tmp_path):
    subject, trans = known.freesurfer_subject(tmp_path / "P1", HAND_KNOB), mne.read_trans(TRANS)
    anatomy = Anatomy(known.sensors("biosemi32"), trans=TRANS, subject=subject)
    place, where = anatomy.frames.describe(known.SI), {"subjects_dir": tmp_path, "verbose": "error"}
    for frame, kind in (("mri_mm", "mri"), ("scanner_mm", "ras")):
        assert place[frame] == pytest.approx(
            mne.head_to_mri(known.SI, "P1", trans, kind=kind, **where), abs=0.01
        )
    # MNE stops at MNI305, which lies 2 to 3 mm from MNI152 here.
    assert 0.5 < np.linalg.norm(place["mni_mm"] - mne.head_to_mni(known.SI, "P1", trans, **where)) < 3
    for axes in ((1, 2), (0, 2), (0, 1)):
        up, across = divmod(anatomy.mri.slice(HAND_KNOB, axes).argmax(), len(SLICE_AXIS))
        assert SLICE_AXIS[[across, up]] == pytest.approx(HAND_KNOB[list(axes)])


def test_a_freesurfer_subject_gives_its_surfaces(tmp_path):
    (tmp_path / "P1" / "bem").mkdir(parents=True)
    skull = mne.read_bem_surfaces(known.FSAVERAGE / "fsaverage-inner_skull-bem.fif", verbose="error")[0]
    mne.write_surface(tmp_path / "P1" / "bem" / "inner_skull.surf", skull["rr"] * 1e3, skull["tris"])
    (surface,) = Anatomy(known.sensors("ctf151"), trans=TRANS, subject=tmp_path / "P1").layers.surfaces
    in_mri = mne.transforms.apply_trans(mne.read_trans(TRANS), surface.vertices)
    assert len(in_mri) == 2562
    assert KDTree(skull["rr"]).query(in_mri)[0].max() < 1e-6


def test_seeding_in_mni_finds_the_same_fold_in_another_head():
    heads = []
    for scales in ((0.9, 1.05, 0.95), (1.08, 0.92, 1.05)):
        info, knob = stretched_fsaverage(scales)
        heads.append((head_sphere(info), Anatomy(info).frames, knob))
    (sphere, frames, knob), (other, other_frames, other_knob) = heads
    own = to_mni({"SI": SeedSource((knob - sphere.origin) / sphere.radius, np.eye(3)[1:2])}, sphere, frames)
    seed = from_mni({"SI": mean_seed([own["SI"]])}, other, other_frames)["SI"]
    assert np.linalg.norm(other.origin + other.radius * seed.place - other_knob) < 0.002


@pytest.mark.parametrize("form", ["csv", "xml", "folder"])
def test_an_area_is_the_sum_of_its_maps(tmp_path, form):
    names = ["cortex_BA4a_L", "cortex BA4p R", "Area_44_L", "TE1.1_R", "hIP1_L", "Area-1_R"]
    maps = np.ones((3, 3, 3, 1)) * [10.0, 20, 40, 40, 40, 0]
    maps[1, 1, 1, 5] = 80
    affine = mne.transforms.translation(42, -2, -2) @ np.diag([-2, 2, 2, 1])
    path, labels = tmp_path / "atlas.nii.gz", tmp_path / f"labels.{form}"
    if form == "folder":
        path, labels = tmp_path, None
        for name, values in zip(names, np.moveaxis(maps, 3, 0), strict=True):
            nibabel.save(nibabel.Nifti1Image(values / 100, affine), tmp_path / f"{name}.nii")
    else:
        nibabel.save(nibabel.Nifti1Image(maps, affine), path)
        xml = f"<atlas>{''.join(f'<label>{name}</label>' for name in names)}</atlas>"
        labels.write_text(xml if form == "xml" else "\n".join(["name", *names]))
    found = Atlas(path, labels, ["4", "1"]).probabilities(np.array([[40, 0, 0], [41, 0, 0], [0, 0, 0]]) / 1e3)
    assert found["4"] == pytest.approx([0.3, 0.3, 0])
    assert found["1"] == pytest.approx([0.8, 0.4, 0])
    with pytest.raises(AnalysisError, match="no map of area 3b"):
        Atlas(path, labels, ["3b"])
