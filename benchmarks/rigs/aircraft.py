"""The fixed-wing aircraft of the ALFA flights (Keipour, Mousaei and Scherer, 2021), with its autopilot.

Each pair of values is for the flights without a pitot tube and for those with one. They are maximum-likelihood values
for the healthy rows of the scored flights, so only the noise and the levels are ever held out.
"""

import jax.numpy as jnp
import numpy as np

import jaxfdd as fdd

COEFFICIENTS = {
    "La": (8.281, 4.848),
    "Lp": (5.746, 3.46),
    "Lb": (0.996, 0.016),
    "Lr": (2.009, 1.022),
    "Me": (8.091, 4.717),
    "Mturn": (3.609, 2.063),
    "Mq": (5.549, 3.292),
    "Mv": (1.386, -0.222),
    "Nr": (1.45, 1.295),
    "Nturn": (0.794, 0.849),
    "Nb": (1.46, 1.759),
    "Np": (-0.421, -0.671),
    "Na": (1.191, 1.37),
    "Yb": (3.804, 3.601),
    "Yr": (3.108, 3.108),
    "Yp": (0.249, -0.142),
    "Ttheta": (0.728, 1.348),
    "Tbank": (0.084, 0.09),
    "Tv": (1.1, 1.337),
    "lag": (0.476, 0.39),
    "D0": (-2.579, -1.722),
    "Dv": (-0.983, -1.934),
    "Dn": (-0.332, 0.359),
    "Dnn": (0.313, 0.173),
    "late": (0.043, 0.03),
    "Y0": (-0.412, -0.193),
    "Dq": (0.453, -0.25),
    "T0": (0.47, 0.36),
}
PROCESS_DEVIATIONS = (
    [0.00689, 0.00244, 0.112, 0.0242, 0.0228, 0.237, 0.073, 0.00712, 0.00957, 0.0488, 0.0482],
    [0.00448, 0.0028, 0.0963, 0.029, 0.0162, 0.177, 0.106, 0.000927, 0.00424, 0.028, 0.052],
)
SENSOR_DEVIATIONS = (
    [0.00655, 0.000731, 0.00435, 0.00603, 0.000894, 0.0694, 0.00701],
    [0.00572, 0.000173, 0.00246, 0.00247, 0.000685, 0.0901, 0.136],
)
GRAVITY, CRUISE, TRIM_TIME = 9.81, 18.0, 30.0


def derivative(x, u, k, t):
    """Rigid-body kinematics, linear aerodynamics, proportional loops, and four slow trims for what those leave out."""
    (roll, pitch, p, q, r, side, thrust), trims = x[:7], x[7:]
    roll_command, pitch_command, speed, _, pitot = u
    turn_rate = GRAVITY / speed * jnp.sin(roll)
    skid, roll_error = r - k["Nturn"] * turn_rate, roll_command - roll
    pull = k["Me"] * (pitch_command - pitch + trims[1]) + k["Mturn"] * turn_rate * jnp.tan(jnp.clip(roll, -1.1, 1.1))
    wanted = k["T0"] + k["Ttheta"] * pitch_command + k["Tbank"] * roll_command**2 - k["Tv"] * pitot * (speed / 16 - 1)
    throttle = jnp.clip(wanted, 0, 1)
    motion = [
        p + (q * jnp.sin(roll) + r * jnp.cos(roll)) * jnp.tan(pitch),
        q * jnp.cos(roll) - r * jnp.sin(roll),
        k["aileron"] * k["La"] * (roll_error + trims[0]) - k["Lp"] * p + k["Lb"] * side + k["Lr"] * r,
        k["elevator"] * pull - k["Mq"] * q + k["Mv"] * (speed / CRUISE - 1),
        k["rudder"] - k["Nr"] * skid - k["Nb"] * side + k["Np"] * p + k["Na"] * roll_error,
        k["Yr"] * skid - k["Yb"] * side + k["Yp"] * p,
        (k["engine"] * throttle * (2.2 + 6.2 * throttle) - thrust) / k["lag"],
    ]
    return jnp.concatenate([jnp.array(motion), -trims / TRIM_TIME])


def measure(x, u, k, t):
    """The attitude, which is reported a little late, the rates, and the forward and sideways accelerations."""
    roll, pitch, p, q, r, side, thrust, _, _, drag_trim, side_trim = x
    speed, load = u[2] / CRUISE, u[3]
    drag = k["D0"] + k["Dv"] * (speed - 1) + k["Dn"] * (load - 1) + k["Dnn"] * ((load / speed) ** 2 - 1) + k["Dq"] * q
    attitude = [roll - k["late"] * p, pitch - k["late"] * (q * jnp.cos(roll) - r * jnp.sin(roll))]
    return jnp.array([*attitude, p, q, r, thrust + drag + drag_trim, side + side_trim + k["Y0"]])


def aircraft(pitot):
    """The plant for the flights with `pitot` 0 or 1. The engine and the control surfaces can only lose effect."""
    losses = {"engine": 1.0, "aileron": 0.6, "elevator": 1.0}
    return fdd.Plant(
        name="aircraft",
        states=("phi", "theta", "p", "q", "r", "side", "thrust", "roll_trim", "pitch_trim", "drag_trim", "side_trim"),
        inputs=("phi_c", "theta_c", "V", "load", "pitot"),
        outputs=("phi", "theta", "p", "q", "r", "ax", "ay"),
        params={name: pair[pitot] for name, pair in COEFFICIENTS.items()}
        | dict.fromkeys(losses, 1.0)
        | {"rudder": 0.0},
        derivative=derivative,
        measure=measure,
        dt=0.1,
        integrator=fdd.RK4(1),
        x0=2.4 * np.eye(11)[6],
        u0=[0, 0, CRUISE, 1, 0],
        P0=np.square([0.6, 0.3, 1, 0.5, 0.3, 0.5, 1.5, 0.1, 0.1, 0.4, 0.3]),
        Q=np.square(PROCESS_DEVIATIONS[pitot]),
        R=np.square(SENSOR_DEVIATIONS[pitot]),
        faults=(
            *(
                fdd.ParameterFault(name, size, kind="gain", min_size=size / 2, bounds=(-1, 0), name=name)
                for name, size in losses.items()
            ),
            fdd.ParameterFault("rudder", 5.0, min_size=1.5, name="rudder"),
        ),
    )
