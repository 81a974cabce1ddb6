"""A dipole's field in a sphere and its slope with position, in closed form.

The dipole is at p, from the sphere's origin, with moment q. A sensor point is at (x, y, z), at distance r
from the origin. From dipole to point runs (ax, ay, az), of length a, and d is its dot product with the
point. Both fields depend on p mainly through a and d, which keeps the chain rule short.
"""

import numpy as np

from ..arrays import Array
from ..compiling import compiled, compiled_part
from .sensors import PackedSensors


@compiled
def lead(sensors: PackedSensors, position: Array) -> Array:
    """What each sensor reads of a unit dipole along x, y and z: (3, sensors)."""
    if sensors.magnetic:
        return _magnetic_lead(sensors, position)
    return _electric_lead(sensors, position)


@compiled
def slope(sensors: PackedSensors, position: Array, moment: Array) -> Array:
    """How each reading changes as this dipole moves along x, y and z: (3, sensors)."""
    if sensors.magnetic:
        return _magnetic_slope(sensors, position, moment)
    return _electric_slope(sensors, position, moment)


@compiled
def leads(sensors: PackedSensors, positions: Array) -> Array:
    out = np.empty((len(positions), 3, sensors.counts[0]))
    for index in range(len(positions)):
        _copy(lead(sensors, positions[index]), out[index])
    return out


@compiled
def slopes(sensors: PackedSensors, positions: Array, moments: Array) -> Array:
    out = np.empty((len(positions), 3, sensors.counts[0]))
    for index in range(len(positions)):
        _copy(slope(sensors, positions[index], moments[index]), out[index])
    return out


@compiled_part
def _copy(source: Array, target: Array) -> None:
    """Assigning to a slice takes seconds longer to compile."""
    for row in range(len(source)):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@compiled_part
def _magnetic_lead(sensors: PackedSensors, position: Array) -> Array:
    """Sarvas: along the normal n the field is (q × p)·v, where v = n/f − point g/f² and g = n·∇f."""
    px, py, pz = position[0], position[1], position[2]
    out = np.zeros((3, sensors.counts[0]))
    for k in range(len(sensors.counts)):
        points = sensors.points[k]
        for s in range(sensors.counts[k]):
            x, y, z, r = points[0, s], points[1, s], points[2, s], points[3, s]
            nx, ny, nz = points[4, s], points[5, s], points[6, s]
            ax, ay, az = x - px, y - py, z - pz
            a, d = np.sqrt(ax * ax + ay * ay + az * az), ax * x + ay * y + az * z
            rn, an = x * nx + y * ny + z * nz, ax * nx + ay * ny + az * nz
            over_f = 1 / (a * (r * a + d))
            g = (a * a / r + a) * rn + (a + 2 * r + d / a) * an
            radial = g * over_f * over_f
            vx, vy, vz = nx * over_f - x * radial, ny * over_f - y * radial, nz * over_f - z * radial
            out[0, s] += py * vz - pz * vy
            out[1, s] += pz * vx - px * vz
            out[2, s] += px * vy - py * vx
    return out


@compiled_part
def _magnetic_slope(sensors: PackedSensors, position: Array, moment: Array) -> Array:
    px, py, pz = position[0], position[1], position[2]
    qx, qy, qz = moment[0], moment[1], moment[2]
    mx, my, mz = qy * pz - qz * py, qz * px - qx * pz, qx * py - qy * px
    out = np.zeros((3, sensors.counts[0]))
    for k in range(len(sensors.counts)):
        points = sensors.points[k]
        for s in range(sensors.counts[k]):
            x, y, z, r = points[0, s], points[1, s], points[2, s], points[3, s]
            nx, ny, nz = points[4, s], points[5, s], points[6, s]
            ax, ay, az = x - px, y - py, z - pz
            a, d = np.sqrt(ax * ax + ay * ay + az * az), ax * x + ay * y + az * z
            rn, an = x * nx + y * ny + z * nz, ax * nx + ay * ny + az * nz
            over_a, over_r, over_f = 1 / a, 1 / r, 1 / (a * (r * a + d))
            g_by_an = a + 2 * r + d * over_a
            g = (a * a * over_r + a) * rn + g_by_an * an
            radial = g * over_f * over_f
            vx, vy, vz = nx * over_f - x * radial, ny * over_f - y * radial, nz * over_f - z * radial
            # Partial derivatives of the field m·v, with m = q × p held.
            mr, mn = mx * x + my * y + mz * z, mx * nx + my * ny + mz * nz
            by_f, by_g = (2 * mr * radial - mn * over_f) * over_f, -mr * over_f * over_f
            g_by_a = (2 * a * over_r + 1) * rn + (1 - d * over_a * over_a) * an
            along_a = (by_f * (2 * r * a + d) + by_g * g_by_a) * over_a
            by_d, by_an = by_f * a + by_g * an * over_a, by_g * g_by_an
            out[0, s] += vy * qz - vz * qy - along_a * ax - by_d * x - by_an * nx
            out[1, s] += vz * qx - vx * qz - along_a * ay - by_d * y - by_an * ny
            out[2, s] += vx * qy - vy * qx - along_a * az - by_d * z - by_an * nz
    return out


@compiled_part
def _electric_lead(sensors: PackedSensors, position: Array) -> Array:
    """On a uniform sphere the potential is (q·a) (2/a³ + 1/(a w)) + (q·point)/(r w), where w = r a + d."""
    px, py, pz = position[0], position[1], position[2]
    out = np.zeros((3, sensors.counts[0]))
    for k in range(len(sensors.counts)):
        points = sensors.points[k]
        for s in range(sensors.counts[k]):
            x, y, z, r, weight = points[0, s], points[1, s], points[2, s], points[3, s], points[4, s]
            ax, ay, az = x - px, y - py, z - pz
            a, d = np.sqrt(ax * ax + ay * ay + az * az), ax * x + ay * y + az * z
            over_a, over_w = 1 / a, 1 / (r * a + d)
            along_a, radial = weight * over_a * (2 * over_a * over_a + over_w), weight * over_w / r
            out[0, s] += along_a * ax + radial * x
            out[1, s] += along_a * ay + radial * y
            out[2, s] += along_a * az + radial * z
    return out


@compiled_part
def _electric_slope(sensors: PackedSensors, position: Array, moment: Array) -> Array:
    px, py, pz = position[0], position[1], position[2]
    qx, qy, qz = moment[0], moment[1], moment[2]
    out = np.zeros((3, sensors.counts[0]))
    for k in range(len(sensors.counts)):
        points = sensors.points[k]
        for s in range(sensors.counts[k]):
            x, y, z, r, weight = points[0, s], points[1, s], points[2, s], points[3, s], points[4, s]
            ax, ay, az = x - px, y - py, z - pz
            a, d = np.sqrt(ax * ax + ay * ay + az * az), ax * x + ay * y + az * z
            qa, qr = qx * ax + qy * ay + qz * az, qx * x + qy * y + qz * z
            over_a, over_w = 1 / a, 1 / (r * a + d)
            over_a2 = over_a * over_a
            by_qa = over_a * (2 * over_a2 + over_w)
            by_d = -(qa * over_a + qr / r) * over_w * over_w
            along_a = (by_d * r - qa * over_a2 * (6 * over_a2 + over_w)) * over_a
            out[0, s] -= weight * (by_qa * qx + along_a * ax + by_d * x)
            out[1, s] -= weight * (by_qa * qy + along_a * ay + by_d * y)
            out[2, s] -= weight * (by_qa * qz + along_a * az + by_d * z)
    return out
